# DR-WLS is unbiased if either of its models is right. Complete cases are not.
version: 1
title: Outcomes missing at random
arms: [control, treated]
strata: [site]
design: {method: strpb}
derive: {x_squared: x ** 2}
outcome: {column: y, type: continuous}
estimator: dr_wls
analyses:
  wrong_working_model:
    working_model: {covariates: [x]}
    missing: {model_covariates: [x, x_squared]}
  wrong_missingness_model:
    working_model: {covariates: [x, x_squared]}
    missing: {model_covariates: [x]}
  both_wrong:
    working_model: {covariates: [x]}
  complete_cases:
    estimator: standardized
    missing: {outcome: drop}
simulation:
  replicates: 5000
  n: 800
  baseline:
    site: bernoulli(0.5)
    x: uniform(-2, 2)
  response:
    seen: bernoulli(expit(3 - 1.8 * arm + 0.3 * x - 0.5 * x ** 2))
    y: where(seen, normal(arm + site + x + x ** 2, 1), missing)
