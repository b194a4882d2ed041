# Three doses. Age and the baseline score are balanced without cutting them, and the dose is chosen on a marker at week 4,
# long before the outcome at week 52 is known. Run: carcli simulate specs/early-outcome.yaml
title: Choosing a dose on an early marker (simulated)
arms: [placebo, low, mid, high]
strata: [{column: sex, levels: [F, M]}]
design:
  method: ps
  continuous:
    - {column: age, mean: 60, sd: 10}
    - {column: score, mean: 20, sd: 5}
outcome: {type: continuous, better: higher}
inference: {variance: corrected}
analyses:
  week 52: {outcome: {column: change}}
  marker: {outcome: {column: marker}}
stages:
  sizes: [240, 240]
  combination: inverse_normal
  select_on: marker
simulation:
  replicates: 5000
  baseline:
    sex: where(bernoulli(0.5), "F", "M")
    age: floor(normal(60, 10))
    score: gamma(16, 0.8)
  response:
    course: normal(0.4 * (score - 20) - 0.15 * (age - 60), 3)
    marker: on_marker + course + normal(0, 2)
    change: on_change + course + normal(0, 3)
  scenarios:
    no_effect: {on_marker: [0, 0, 0, 0], on_change: [0, 0, 0, 0]}
    marker_only: {on_marker: [0, 0.5, 1, 2], on_change: [0, 0, 0, 0]}
    good_marker: {on_marker: [0, 0.5, 1, 2], on_change: [0, 0.4, 0.8, 1.6]}
    poor_marker: {on_marker: [0, 1, 1, 1], on_change: [0, 0.4, 0.8, 1.6]}
