# With few patients in each stratum the robust variance is too small, and the corrected one is not.
version: 1
title: Type I error with many small strata
arms: [control, treated]
strata: [female, severe, site]
outcome: {column: y, type: binary}
simulation:
  replicates: 20000
  n: 200
  designs: [strpb, hh, ps]
  baseline:
    female: bernoulli(0.5)
    severe: bernoulli(0.5)
    site: floor(uniform(0, sites))
  response:
    y: bernoulli(expit(1.5 * female + severe - 1))
  scenarios:
    4 strata: {sites: 1}
    40 strata: {sites: 10}
    80 strata: {sites: 20}
