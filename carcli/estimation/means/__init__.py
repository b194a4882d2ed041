"""Estimators of marginal effects that rest on a mean in each arm: g-computation and its weighted forms."""
