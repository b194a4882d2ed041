"""Files and DataFrames to typed arrays."""
