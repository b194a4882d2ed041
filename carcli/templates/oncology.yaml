# A carcli spec. `carcli check` validates it, and prints the boundaries; `carcli schema` lists every key.
version: 1
title: Progression-free and overall survival over three looks (simulated data)

data: {path: trial.csv, id: id}   # as the data stand at the look

arms: [control, treated]          # the control comes first
strata:
  - {column: advanced, levels: [0, 1]}
  - {column: region, levels: [east, west, south]}
design: {method: ps, p: 0.85}     # Pocock-Simon minimization

outcome: {type: time_to_event, better: longer}
working_model:
  covariates: [marker]
inference:
  alpha: 0.025                    # one-sided, for the whole trial
  variance: corrected             # holds its error rate in small trials too

looks:                            # after a look, run the next with `analyze --previous DIR`
  efficacy: obrien_fleming
  stop: all                       # go on until both hypotheses are decided

analyses:
  PFS:
    outcome: {column: pfs_months, event_column: progressed}
    looks: {events: [320, 440]}   # its own last look is the trial's second
    assume: {hazard_ratios: [1, 0.71], median: 8.5}
  OS:
    outcome: {column: os_months, event_column: died}
    looks:
      events: [175, 280, 400]     # PFS times the first two looks, so these are as expected then
      harm: 0.01                  # stop if the one-sided p-value for harm is below this
    assume: {hazard_ratios: [1, 0.73], median: 21}

graph:
  shares: {PFS: 0.4, OS: 0.6}     # of alpha
  passes: {PFS: {OS: 1}, OS: {PFS: 1}}

assume:                           # for `carcli size`, beside each analysis's own
  power: 0.9                      # of each claim
  accrual: 24
  patients: 600                   # so the events and the duration are found

simulation:                       # for `carcli simulate`; it also made trial.csv
  replicates: 5000
  seed: 133
  n: 600
  entry: uniform(0, 24)           # months after the trial opens
  baseline:                       # drawn before allocation
    advanced: bernoulli(0.4)
    region: choose(categorical(2, 2, 1), "east", "west", "south")
    marker: floor(normal(100, 15))
  response:                       # drawn after it, in order
    risk: 0.7 * advanced + 0.02 * (marker - 100)
    progression: exponential(0.04 * exp(on_progression + risk))
    death: exponential(0.025 * exp(on_death + risk))
    dropout: exponential(0.002)
    pfs_months: min(progression, death, dropout)
    progressed: min(progression, death) <= dropout
    os_months: min(death, dropout)
    died: death <= dropout
  scenarios:                      # log hazard ratios, one for each arm
    no_effect: {on_progression: [0, 0], on_death: [0, 0]}
    only_pfs: {on_progression: [0, -0.6], on_death: [0, 0]}
    both: {on_progression: [0, -0.42], on_death: [0, -0.34]}
