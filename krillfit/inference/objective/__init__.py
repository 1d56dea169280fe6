"""−lnL and the quantities of a model, as functions of its free parameters."""
