"""Estimators for platform trials (Qian et al.)."""
