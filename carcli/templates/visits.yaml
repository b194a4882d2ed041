# A carcli spec. `carcli check` validates it; `carcli schema` lists every key.
version: 1
title: A symptom score at three visits, with dropout (simulated data)

data:
  path: trial.csv                 # a row for each patient and visit
  id: id
  visit: visit
  visits: [Week 4, Week 8, Week 12]

arms: [placebo, drug]             # the control comes first
strata:
  - {column: severe, levels: [0, 1]}
design: {method: strpb, block_sizes: 4}

outcome:
  column: change                  # the last visit is analysed, unless `at` names another
  type: continuous
  better: lower
  earlier: [change4, change8]     # only for the simulation, which has a column for each visit
working_model:
  covariates: [score]             # with a slope at each visit
  covariance: [unstructured, toeplitz, ar1]   # tried in order, until one converges
inference:
  variance: corrected             # conventional is Kenward and Roger's

analyses:
  primary: {estimator: mmrm}      # assumes that outcomes are missing at random
  jump to reference:
    estimator: conditional_mean
    missing: {assume: jump_to_reference}
  tipping point:
    estimator: conditional_mean
    missing:
      shifts: {drug: [0, 2, 4, 6, 8, 10], placebo: [-4, -2, 0, 2]}

assume:                           # for `carcli size`; lists have one value for each arm
  means: [-4.2, -6.9]
  sd: 5.5
  dropout: 0.25

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 2000
  n: 200
  baseline:
    severe: bernoulli(0.4)
    score: floor(normal(22 + 5 * severe, 3))
  response:
    course: normal(-0.4 * (score - 24) + 2 * severe, 4)
    change4: floor(normal(course - 2 + 0.4 * effect, 3))
    stays8: bernoulli(expit(1.8 - 0.12 * change4))      # those who do badly leave more often
    change8: where(stays8, floor(normal(course - 4 + 0.8 * effect, 3)), missing)
    stays12: stays8 and bernoulli(0.88)
    change: where(stays12, floor(normal(course - 5 + effect, 3.5)), missing)
  scenarios:
    no_effect: {effect: [0, 0]}   # one value for each arm
    alternative: {effect: [0, -2.7]}
