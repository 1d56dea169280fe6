"""The posterior: its coordinates, and the samplers."""
