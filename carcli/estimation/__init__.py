"""Estimators. Each knows nothing about the design and returns an Estimate."""
