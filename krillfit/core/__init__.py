"""What every other part shares: the model interface, results, errors and compiling."""
