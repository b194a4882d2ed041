"""Results as files, terminal text, plots and the HTML report."""
