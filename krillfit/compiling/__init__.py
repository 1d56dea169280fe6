"""How models are compiled. No code outside this package reads a jaxpr, JAX's record of a trace."""
