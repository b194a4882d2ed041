# The spec of ledger-1-stage-2.sql and ledger-2-stage-2.sql, which are in those formats. Never edit any of them.
version: 1
arms: [placebo, low, high]
strata: [{column: sex, levels: [F, M]}]
design: {method: strpb, ratio: [2, 1, 2]}
stages: {}
