"""One trial, from its data to result tables."""
