# Table 1's model over a range of effects.
version: 1
title: Yi and Xia, Figure 1 (power curves)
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
  replicates: 2000
  designs: [cr, strpb, hh, ps]
  baseline:
    x1: where(bernoulli(0.5), 1, -1)
    x2: normal(0, 1)
  response:
    y: bernoulli(expit(iota - 1 + x1 + 2 * x2))
  scenarios:
    no_effect: {iota: [0, 0, 0]}
    up_to_0.2: {iota: [0, 0.1, 0.2]}
    up_to_0.4: {iota: [0, 0.3, 0.4]}
    up_to_0.6: {iota: [0, 0.5, 0.6]}
    up_to_0.8: {iota: [0, 0.7, 0.8]}
    up_to_1.0: {iota: [0, 0.9, 1.0]}
