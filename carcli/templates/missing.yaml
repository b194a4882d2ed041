# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: A trial with dropout (simulated data)

data: {path: trial.csv, id: id}

arms: [control, treated]          # the control comes first
strata:
  - {column: site, levels: [1, 2, 3]}
design: {method: strpb}

outcome: {column: change, type: continuous}
inference:
  variance: corrected             # holds its error rate in small trials too

analyses:                         # each overrides the keys above
  doubly_robust:                  # right if either the working model or the missingness model is
    estimator: dr_wls
    working_model: {covariates: [severity]}
    missing: {model_covariates: [severity]}
  complete_cases:                 # biased here, because dropout depends on severity and arm
    missing: {outcome: drop}

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 2000
  n: 400
  baseline:                       # drawn before allocation
    site: 1 + categorical(1, 1, 1)
    severity: floor(normal(20, 4))
  response:                       # drawn after it, in order
    stays: bernoulli(expit(1.5 - 0.2 * arm * (severity - 20)))
    change: where(stays, normal(effect + 0.5 * (severity - 20) + site, 3), missing)
  scenarios:
    no_effect: {effect: [0, 0]}             # one value for each arm
    alternative: {effect: [0, 1]}
