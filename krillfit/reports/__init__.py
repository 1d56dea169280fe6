"""Results as people read them: the terminal, and the HTML report."""
