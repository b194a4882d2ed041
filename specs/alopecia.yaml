# The hypothetical trial in section 6 of Yi and Xia, under minimization. The data are simulated.
# They were made by: carcli simulate specs/alopecia.yaml --write-trial sample_data/alopecia.csv --replicate 5
version: 1
title: Dose selection in alopecia areata (simulated data)
data: {path: ../sample_data/alopecia.csv, id: id}
arms: [placebo, 2 mg, 4 mg]
strata:
  - {column: salt, cuts: [75]}              # percent of the scalp without hair
  - {column: long_episode, levels: [0, 1]}  # four years or more
design: {method: ps}
outcome: {column: regrowth, type: binary, better: higher}
working_model:
  covariates: [salt]
estimand: log_risk_ratio
stages:
  sizes: [420, 500]
  futility: 0.5
inference: {alpha: 0.05}
simulation:
  baseline:
    salt: floor(uniform(50, 101))
    long_episode: bernoulli(0.35)
  response:
    regrowth: bernoulli(expit(1.8 + dose - 0.04 * salt - 1.5 * long_episode))
  scenarios:
    no_effect: {dose: [0, 0, 0]}
    alternative: {dose: [0, 0.2, 0.4]}
