"""What is recorded of simulated trials, and its tables."""
