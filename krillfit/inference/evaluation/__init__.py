"""The joint likelihood at one point: its value, its slopes, and every quantity of the model."""
