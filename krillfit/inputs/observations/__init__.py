"""From files of observations to one checked table, and on to the likelihood's arrays."""
