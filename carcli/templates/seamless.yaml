# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: Seamless phase II/III dose selection (simulated data)

data:
  path: trial.csv                 # with stage 1 rows only, `analyze` gives the interim decision
  id: id

arms: [placebo, low, high]        # the control comes first
strata:
  - {column: sex, levels: [F, M]}
  - {column: score, cuts: [50]}
design:
  method: ps                      # Pocock-Simon minimization
  p: 0.85

outcome: {column: response, type: binary, better: higher}
working_model:
  covariates: [score]             # improves precision, and need not be right
estimand: log_risk_ratio

stages:
  column: stage
  sizes: [300, 400]               # as planned
  select: max_z                   # the best dose goes on with the control
  futility: 0.5                   # stop if the stage 1 p-value is above this
  intersection: dunnett
  combination: inverse_normal     # or fisher
inference:
  alpha: 0.025                    # one-sided
  variance: corrected             # holds its error rate in small trials too

assume:                           # for `carcli size`; lists have one value for each arm
  power: 0.8
  proportions: [0.32, 0.38, 0.44]
  explained: 0.15                 # of the variance, by the score and the strata

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 10000
  seed: 2
  baseline:                       # drawn before allocation
    sex: where(bernoulli(0.5), "F", "M")
    score: floor(normal(50, 10))
  response:                       # drawn after it
    response: bernoulli(expit(effect + 0.08 * (score - 50) + 1.2 * (sex == "F") - 1.5))
  scenarios:
    no_effect: {effect: [0, 0, 0]}          # one value for each arm
    alternative: {effect: [0, 0.3, 0.6]}
