"""Conditioned parameter sets in the formats of other tools, and the way back from them."""
