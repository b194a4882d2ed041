"""The sequential test that decides every trial. A fixed trial is its shortest case, with one analysis."""
