"""Sizes beyond which carcli refuses, rather than running out of time or memory. Listed in docs/data.md."""

SPEC_BYTES = 1_000_000
YAML_NODES = 100_000  # after aliases are expanded
YAML_DEPTH = 30
EXPRESSION_DEPTH = 50
FILE_BYTES = 1_000_000_000
ROWS = 5_000_000
COLUMNS = 10_000
WORKSHEET_CELLS = 100_000_000  # in the rectangle that holds every filled cell
ARMS = 20
SEAMLESS_ARMS = 9  # the closed test visits every set of experimental arms
STAGES = 5
LOOKS = 20
VISITS = 30
RATIO_SUM = 100
BLOCK_SIZE = 1_000
STRATIFICATION_FACTORS = 20
CUTS = 1_000
STRATA = 100_000
SUBGROUP_LEVELS = 40
ORDINAL_LEVELS = 60  # under proportional odds
MODEL_COLUMNS = 500
MODEL_CELLS = 500_000_000  # patients x model columns
RESAMPLES = 1_000_000  # bootstrap replicates and re-randomizations
REPLICATES = 100_000_000
SIMULATED_PATIENTS = 1_000_000
WORKERS = 1_024
