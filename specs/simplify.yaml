# The design of the SIMPLIFY trial, as in Table 1 of Qian et al. The data are simulated.
# They were made by: carcli simulate specs/simplify.yaml --write-trial sample_data/simplify.csv
# HS is hypertonic saline and DA is dornase alfa.
version: 1
title: Stopping a therapy in cystic fibrosis (SIMPLIFY design, simulated data)
data: {path: ../sample_data/simplify.csv, id: id}
arms: [continue, stop HS, stop DA]
strata:
  - {column: enrolled, cuts: [2022-01-14], levels: [EW1, EW2]}
  - {column: therapy, levels: [both, HS only, DA only]}
design:
  method: platform
  substudies:
    HS study: [continue, stop HS]
    DA study: [continue, stop DA]
  probabilities:
    - {enrolled: EW1, therapy: both, HS study: 0.5, DA study: 0.5}
    - {enrolled: EW2, therapy: both, HS study: 0.75, DA study: 0.25}
    - {enrolled: any, therapy: HS only, HS study: 1, DA study: 0}
    - {enrolled: any, therapy: DA only, HS study: 0, DA study: 1}
outcome: {column: fev1_change, type: continuous, better: higher}
working_model:
  covariates: [age, fev1]
inference: {sides: 1, margin: -3}
analyses:
  shared_controls: {}
  own_substudy:
    platform: {substudies: own}
simulation:
  replicates: 5000
  n: 584
  baseline:
    enrolled: floor(uniform(date("2020-09-01"), date("2022-04-01")))
    therapy: choose(categorical(427, 18, 139), "both", "HS only", "DA only")
    age: floor(12 + gamma(1.2, 0.12))
    fev1: floor(normal(97, 17))
  response:
    fev1_change: floor(10 * normal(effect - 0.06 * (fev1 - 97) + (therapy == "both"), 4) + 0.5) / 10
  scenarios:
    at_the_margin: {effect: [0, -3, -3]}
    no_loss: {effect: [0, 0, 0]}
