# The paper prints X1 ~ Bernoulli(1/2), but its tables come from X1 = -1 or 1.
version: 1
title: Yi and Xia, Table 1 (logistic model)
arms: [control, low, high]
strata: [x1, {column: x2, cuts: [0]}]
design: {method: strpb}
outcome: {column: y, type: binary, better: higher}
estimand: log_risk_ratio
stages: {sizes: [420, 500]}
inference: {alpha: 0.05}
analyses:
  A0: {}
  A1: {working_model: {covariates: [x1]}}
  A2: {working_model: {covariates: [x1, x2]}}
simulation:
  replicates: 10000
  designs: [cr, strpb, hh, ps]
  baseline:
    x1: where(bernoulli(0.5), 1, -1)
    x2: normal(0, 1)
  response:
    y: bernoulli(expit(iota - 1 + x1 + 2 * x2))
  scenarios:
    no_effect: {iota: [0, 0, 0]}
    alternative: {iota: [0, 0.3, 0.4]}
