# Case 4 with kappa = 10. The Cox working model leaves out z1.
version: 1
title: Zhao et al., Table 4 (size under minimization)
arms: [control, treated]
strata: [z1, z2, z3]
design: {method: ps, p: 0.6667}
outcome: {column: time, type: time_to_event, event_column: failed}
analyses:
  logrank: {}
  stratified:
    working_model: {stratify: [z1, z2, z3]}
  score:
    estimator: cox_score
    working_model: {covariates: [w3]}
simulation:
  replicates: 20000
  n: 500
  baseline:
    z1: bernoulli(0.5)
    z2: normal(0, 1) >= 0
    z3: floor(uniform(0, 10))
    w3: normal(0, 1)
  response:
    failure: exponential(exp(2 * z1 + 2.5 * w3) * log(2) / 12)
    censoring: uniform(40, 70)
    time: min(failure, censoring)
    failed: failure <= censoring
