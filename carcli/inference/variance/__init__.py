"""The three variances, and how far a contrast is from normal."""
