"""From a fit’s files to its results: estimates, profiles, checks, samples and exports."""
