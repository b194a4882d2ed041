"""Simulated trials that between them hold every pair of features, under harsh models with known true effects."""
