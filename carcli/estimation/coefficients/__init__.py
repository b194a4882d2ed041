"""The analyses that protocols name, whose effect is common to all values of the covariates or strata."""
