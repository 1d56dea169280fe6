"""The global search for the best fit, and the verdict on it."""
