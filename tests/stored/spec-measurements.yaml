arms: [a, b, c]
strata: [{column: sex, levels: [F, M]}]
design:
  method: hh
  ratio: [2, 1, 1]
  continuous: [{column: age, mean: 60, sd: 10, weight: 0.7}]
