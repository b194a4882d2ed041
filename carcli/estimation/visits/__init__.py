"""Outcomes at several visits: the mixed model for repeated measures, and imputation from it."""
