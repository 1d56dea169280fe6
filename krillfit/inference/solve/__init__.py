"""Local methods: the way down to the nearest minimum, and its curvature."""
