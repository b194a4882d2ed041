# The simulation study of Qian et al.'s section S2, in the sub-study form of their Table S5.
version: 1
title: Qian et al., Table S7 (platform estimators)
arms: [t1, t2, t3, t4]
strata: [window, subtype]
design:
  method: platform
  substudies: {s1: [t1, t2], s2: [t1, t3], s3: [t1, t4]}
  probabilities:
    - {window: any, subtype: 0, s1: 1, s2: 0, s3: 0}
    - {window: 1, subtype: 1, s1: 0.4, s2: 0.6, s3: 0}
    - {window: 2, subtype: 1, s1: 0.3, s2: 0.3, s3: 0.4}
    - {window: 3, subtype: 1, s1: 0.4, s2: 0, s3: 0.6}
outcome: {column: y, type: continuous}
analyses:
  naive: {estimator: naive}
  ipw: {estimator: ipw}
  sipw: {estimator: sipw}
  saipw: &adjusted
    working_model: {covariates: [xc, xb, subtype]}
  saipw_s: {working_model: {covariates: [post_stratum]}}
  post_stratified: {estimator: post_stratified}
  adjusted_post_stratified: {<<: *adjusted, estimator: adjusted_post_stratified}
  post_stratified_z: {estimator: post_stratified, platform: {post_strata: [window, subtype]}}
  adjusted_post_stratified_z: {<<: *adjusted, estimator: adjusted_post_stratified, platform: {post_strata: [window, subtype]}}
  # ANOVA* and ANCOVA*: each sub-study as a trial of its own, with its own estimand.
  anova_s1: {estimator: sipw, subset: {substudy: s1}}
  anova_s2: {estimator: sipw, subset: {substudy: s2}}
  anova_s3: {estimator: sipw, subset: {substudy: s3}}
  ancova_s1: {<<: *adjusted, subset: {substudy: s1}}
  ancova_s2: {<<: *adjusted, subset: {substudy: s2}}
  ancova_s3: {<<: *adjusted, subset: {substudy: s3}}
  # Not in the table: outcomes from each comparison's own sub-study only (section S1.5).
  ipw_own_substudy: {estimator: ipw, platform: {substudies: own}}
  aipw_own_substudy: {<<: *adjusted, estimator: aipw, platform: {substudies: own}}
simulation:
  replicates: 5000
  n: 500
  baseline:
    xc: uniform(-3, 3)
    xb: bernoulli(0.5)
    subtype: bernoulli(0.8)
    u: normal(0, 1)
    q1: 0.5 + xc + 2 * xb - subtype
    q2: 1 + 2 * xc + xb - subtype
    q3: -0.5 + xc + xb + subtype
    window: 1 + categorical(exp(q1), exp(q2), exp(q3))
  response:
    mean: choose(arm, 1 + xc + xb + subtype, 1 + xc ** 2 + xb + subtype, 3 + xc * xb + subtype, 2 + xc * subtype - xb + u)
    y: normal(mean + u, 1)
