"""A batch of simulated trials, from arrival to decision."""
