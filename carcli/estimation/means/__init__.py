"""Estimators that standardize a mean in each arm."""
