"""Estimators for a time to event, and the risk sets that they share."""
