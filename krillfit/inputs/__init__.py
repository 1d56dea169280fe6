"""Reading and checking what users give: TOML, tables, observations and their own code."""
