# The paper gives SALT's range and no distribution; a uniform one reproduces the table.
version: 1
title: Yi and Xia, Table 3 (alopecia areata)
arms: [control, low, high]
strata: [{column: salt, cuts: [75]}, long_episode]
design: {method: strpb}
outcome: {column: y, type: binary, better: higher}
estimand: log_risk_ratio
stages: {sizes: [420, 500]}
inference: {alpha: 0.05}
analyses:
  A0: {}
  A1: {working_model: {covariates: [salt]}}
  A2: {working_model: {covariates: [salt, long_episode]}}
simulation:
  replicates: 10000
  designs: [cr, strpb, hh, ps]
  baseline:
    salt: uniform(50, 100)
    long_episode: bernoulli(0.35)
  response:
    y: bernoulli(expit(iota + 1.8 - 0.04 * salt - 1.5 * long_episode))
  scenarios:
    no_effect: {iota: [0, 0, 0]}
    alternative: {iota: [0, 0.2, 0.4]}
