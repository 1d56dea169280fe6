"""The jobs behind the commands: each takes a problem and returns a result."""
