"""The shipped models. Each has the interface of a user's own file, and `core.registry` lists it."""
