# Wang et al., Corollary 2: at 2:1 within strata, with an effect that differs between them, the conventional
# interval is too wide even after adjusting for the strata. The robust one is not.
version: 1
title: Stratified allocation at 2:1
arms: [control, treated]
strata: [severe]
design: {method: strpb, ratio: [1, 2]}
outcome: {column: y, type: continuous}
working_model:
  covariates: [severe]
simulation:
  replicates: 10000
  n: 600
  baseline:
    severe: bernoulli(0.5)
  response:
    y: normal(severe + 6 * arm * (severe - 0.5), 1)
