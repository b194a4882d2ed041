"""A platform trial as a source of populations, weights and post-strata (Qian et al.)."""
