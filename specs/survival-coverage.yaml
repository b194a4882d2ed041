# Intervals for the hazard ratio and the restricted mean, under blocks and minimization.
version: 1
title: Coverage for a time to event
arms: [control, treated]
strata: [advanced, older]
outcome: {column: time, type: time_to_event, event_column: died}
analyses:
  hazard_ratio: {}
  adjusted_hazard_ratio:
    working_model: {covariates: [marker]}
  rmst:
    estimand: {measure: rmst_difference, horizon: 20}
  adjusted_rmst:
    estimand: {measure: rmst_difference, horizon: 20}
    working_model: {covariates: [marker]}
simulation:
  replicates: 5000
  n: 400
  designs: [strpb, ps]
  baseline:
    advanced: bernoulli(0.5)
    older: bernoulli(0.5)
    marker: normal(0, 1)
  response:
    death: exponential(0.02 * exp(1.5 * advanced + older + 0.5 * marker - 0.4 * arm))
    censoring: uniform(15, 40)
    time: min(death, censoring)
    died: death <= censoring
