"""Results on disk: the folder, unfinished work, and exports."""
