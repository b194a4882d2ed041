"""Draws batches of trials, runs them through the analysis, and summarizes."""
