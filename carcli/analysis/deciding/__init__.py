"""From the evidence to a verdict."""
