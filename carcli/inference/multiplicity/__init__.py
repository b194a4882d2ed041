"""Dunnett's distribution, and p-values that are made exact only where a verdict needs it."""
