# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: A platform trial with a late arm (simulated data)

data: {path: trial.csv, id: id}

arms: [control, drug_a, drug_b]   # the control comes first
strata:                           # everything that the probabilities depend on
  - {column: enrolled, cuts: [2025-01-01, 2025-07-01], levels: [early, middle, late]}
  - {column: marker, levels: [negative, positive]}
design:
  method: platform
  probabilities:                  # or the path of a file with these columns
    - {enrolled: early, marker: any, control: 0.5, drug_a: 0.5, drug_b: 0}
    - {enrolled: middle, marker: negative, control: 0.5, drug_a: 0.5, drug_b: 0}
    - {enrolled: middle, marker: positive, control: 1/3, drug_a: 1/3, drug_b: 1/3}
    - {enrolled: late, marker: negative, control: 0.5, drug_a: 0.5, drug_b: 0}
    - {enrolled: late, marker: positive, control: 0.4, drug_a: 0, drug_b: 0.6}

outcome: {column: change, type: continuous}
working_model:
  covariates: [age]
estimator: saipw                  # or ipw, sipw, aipw, post_stratified, adjusted_post_stratified
inference:
  variance: corrected             # holds its error rate in small trials too

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 5000
  n: 600
  baseline:                       # drawn before allocation; a date is a number of days
    enrolled: floor(uniform(date("2024-07-01"), date("2026-01-01")))
    marker: where(bernoulli(0.6), "positive", "negative")
    age: floor(uniform(30, 80))
  response:                       # outcomes drift over time, which biases a naive comparison
    change: normal(effect + 0.1 * age + 0.005 * (enrolled - date("2024-07-01")), 3)
  scenarios:
    no_effect: {effect: [0, 0, 0]}          # one value for each arm
    alternative: {effect: [0, 0.6, 1.2]}
