# A carcli spec. `carcli check` validates it, and prints the boundaries; `carcli schema` lists every key.
version: 1
title: Overall survival with two interim looks (simulated data)

data: {path: trial.csv, id: id}   # as the data stand at the look

arms: [control, treated]          # the control comes first
strata:
  - {column: advanced, levels: [0, 1]}
  - {column: region, levels: [east, west, south]}
design: {method: ps, p: 0.85}     # Pocock-Simon minimization

outcome:
  column: months
  type: time_to_event
  event_column: died
  better: longer
working_model:
  covariates: [marker]
inference:
  alpha: 0.025                    # one-sided
  variance: corrected             # holds its error rate in small trials too

looks:
  events: [130, 260, 390]         # as planned
  held: [130]                     # the events at the looks already taken, so the data are look 2
  held_z: [1.53]                  # and their z statistics
  efficacy: obrien_fleming        # or pocock, or {spent: [0.001, 0.01, 0.025]}
  futility: [0.7, 0.3]            # stop if the look's p-value is above this

assume:                           # for `carcli size`; lists have one value for each arm
  power: 0.85
  hazard_ratios: [1, 0.76]
  median: 13                      # of the control, in months
  accrual: 24
  patients: 600                   # so the events and the duration are found
  dropout: {share: 0.035, by: 12}
  explained: 0.2                  # of the variance, by the marker and the strata

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 5000
  seed: 7
  n: 600
  entry: uniform(0, 24)           # months after the trial opens
  baseline:                       # drawn before allocation
    advanced: bernoulli(0.4)
    region: choose(categorical(2, 2, 1), "east", "west", "south")
    marker: floor(normal(100, 15))
  response:                       # drawn after it, in order
    death: exponential(0.035 * exp(effect + advanced + 0.03 * (marker - 100)))
    dropout: exponential(0.003)
    months: min(death, dropout)   # each look also cuts follow-up on its own day
    died: death <= dropout
  scenarios:
    no_effect: {effect: [0, 0]}             # one value for each arm
    alternative: {effect: [0, -0.32]}
