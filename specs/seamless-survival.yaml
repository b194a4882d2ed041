# Every patient is followed for at most 24 months, a cut fixed in advance, so the stages are independent.
version: 1
title: Familywise error of a seamless time-to-event trial
arms: [control, low, high]
strata: [advanced, older]
design: {method: ps}
outcome: {column: time, type: time_to_event, event_column: died, better: longer}
stages: {sizes: [300, 400], combination: inverse_normal}
simulation:
  replicates: 20000
  baseline:
    advanced: bernoulli(0.5)
    older: bernoulli(0.5)
  response:
    death: exponential(0.02 * exp(1.5 * advanced + older + effect))
    censoring: min(24, exponential(0.01))
    time: min(death, censoring)
    died: death <= censoring
  scenarios:
    no_effect: {effect: [0, 0, 0]}
    only_high_works: {effect: [0, 0, -0.2]}
