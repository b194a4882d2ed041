# A whole analysis plan. Write its simulated data with --write-trial, and analyse them with --data.
version: 1
title: Survival in advanced disease (a simulated trial)
arms: [control, treated]
strata: [advanced, region]
design: {method: ps, p: 0.85}
labels:
  control: Standard care
  treated: New drug
  months: months to death
  response: a response at week 12
  admissions: hospital admissions
  years: years followed
  advanced: Stage
  advanced=0: III
  advanced=1: IV
  region: Region
  age: Age
  survival: Overall survival
  responders: Response
  admitted: Admissions
working_model: {covariates: [age, advanced]}
inference: {variance: corrected}
hierarchy: [survival, responders]
report: {baseline: [age, advanced, region]}
analyses:
  survival:
    outcome: {column: months, type: time_to_event, event_column: died, better: longer}
    subgroups: [advanced, region, {column: age, cuts: [65]}]
  responders:
    outcome: {column: response, type: binary, better: higher}
  admitted:
    outcome: {column: admissions, type: count, exposure: years, better: lower}
simulation:
  replicates: 2000
  n: 600
  baseline:
    advanced: bernoulli(0.4)
    region: choose(categorical(2, 2, 1), "East", "West", "South")
    age: floor(normal(63, 9))
  response:
    death: exponential(0.03 * exp(-0.35 * effect + 0.8 * advanced + 0.03 * (age - 63)))
    censoring: uniform(18, 42)
    months: min(death, censoring)
    died: death <= censoring
    years: months / 12
    response: bernoulli(expit(0.6 * effect - 0.5 - advanced))
    admissions: poisson(years * exp(0.5 * advanced - 0.1 * effect))
  scenarios:
    no_effect: {effect: [0, 0]}
    alternative: {effect: [0, 1]}
