# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: Time to progression under minimization (simulated data)

data: {path: trial.csv, id: id}

arms: [control, treated]          # the control comes first
strata:
  - {column: advanced, levels: [0, 1]}
  - {column: region, levels: [east, west, south]}
design: {method: ps}

outcome:
  column: months
  type: time_to_event
  event_column: progressed        # 1 is the event; for ADaM, use censor_column: CNSR
working_model:
  covariates: [marker]
inference:
  variance: corrected             # holds its error rate in small trials too

analyses:                         # each overrides the keys above
  hazard_ratio:
    estimand: log_hazard_ratio    # with the covariate-adjusted log-rank test
  restricted_mean:
    estimand: {measure: rmst_difference, horizon: 24}

assume:                           # for `carcli size`; lists have one value for each arm
  hazard_ratios: [1, 0.7]
  median: 14                      # of the control, in months
  accrual: 24
  follow_up: 18                   # of the last patient

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 2000
  n: 400
  baseline:                       # drawn before allocation
    advanced: bernoulli(0.4)
    region: choose(categorical(2, 2, 1), "east", "west", "south")
    marker: floor(normal(100, 15))
  response:                       # drawn after it, in order
    failure: exponential(0.03 * exp(effect + 1.2 * advanced + 0.03 * (marker - 100)))
    censoring: uniform(18, 42)
    months: min(failure, censoring)
    progressed: failure <= censoring
  scenarios:
    no_effect: {effect: [0, 0]}             # one value for each arm
    alternative: {effect: [0, -0.4]}
