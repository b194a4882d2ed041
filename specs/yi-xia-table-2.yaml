# All three working models are wrong.
version: 1
title: Yi and Xia, Table 2 (probit model)
arms: [control, low, high]
strata: [{column: x1, cuts: [0]}, {column: x2, cuts: [0]}]
design: {method: strpb}
outcome: {column: y, type: binary, better: higher}
estimand: log_risk_ratio
stages: {sizes: [420, 500]}
inference: {alpha: 0.05}
analyses:
  A0: {}
  A1: {working_model: {covariates: [x1, x2]}}
  A2: {working_model: {covariates: [x1, x2, x3]}}
simulation:
  replicates: 10000
  designs: [cr, strpb, hh, ps]
  baseline:
    x1: normal(0, 1)
    x2: normal(0, 1)
    x3: normal(0, 1)
  response:
    y: bernoulli(normal_cdf(iota - 1 + x1 * x2 + exp(x1 + x2) + x3 / 2))
  scenarios:
    no_effect: {iota: [0, 0, 0]}
    alternative: {iota: [0, 0.2, 0.3]}
