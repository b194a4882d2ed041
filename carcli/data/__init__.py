"""Reads data files and DataFrames into typed arrays."""
