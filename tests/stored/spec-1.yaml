# Written in format 1, as was ledger-1.sql. Never edit either.
version: 1
arms: [placebo, low, high]
strata:
  - {column: sex, levels: [F, M]}
  - old
derive: {old: age >= 65}
design: {method: hh, ratio: [2, 1, 1]}
