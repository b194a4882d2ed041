"""Several arms and several hypotheses: Dunnett's distribution, and alpha that passes through a graph."""
