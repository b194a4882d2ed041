# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: Two doses against placebo (simulated data)

data:
  path: trial.csv                 # CSV, Excel, SAS, Stata, SPSS or Parquet
  id: id
  arm: arm

arms: [placebo, low, high]        # the control comes first
strata:                           # what the randomization balances
  - {column: sex, levels: [F, M]}
  - {column: age, cuts: [65]}
design:
  method: strpb                   # cr, strpb, ps, hh, biased_coin or urn
  block_sizes: [3, 6]             # drawn at random

outcome:
  column: response
  type: binary                    # continuous, binary, count or time_to_event
  better: higher
working_model:
  covariates: [score]             # improves precision, and need not be right
estimand: difference              # or log_risk_ratio, log_odds_ratio
inference:
  alpha: 0.05
  variance: corrected             # holds its error rate in small trials too

assume:                           # for `carcli size`; lists have one value for each arm
  power: 0.9
  proportions: [0.38, 0.46, 0.55]
  explained: 0.2                  # of the variance, by the score and the strata

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 5000
  n: [450, 300, 600]
  designs: [cr, strpb, ps]
  baseline:                       # drawn before allocation
    sex: where(bernoulli(0.5), "F", "M")
    age: floor(uniform(40, 85))
    score: floor(normal(50, 10))
  response:                       # drawn after it
    response: bernoulli(expit(effect + 0.08 * (score - 50) + (sex == "F") - 1.5 * (age >= 65) - 0.5))
  scenarios:
    no_effect: {effect: [0, 0, 0]}          # one value for each arm
    alternative: {effect: [0, 0.4, 0.8]}
