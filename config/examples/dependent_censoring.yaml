# yaml-language-server: $schema=../study.schema.json
#
# Treatment has no effect on the event, but high-risk patients drop out of the treated arm. That
# breaks the paper's condition (C3). The treated who remain look healthier, so every test that
# ignores risk rejects too often, calibrated or not. Tests that stratify by risk, or model it
# rightly, have no such bias.
title: Censoring that depends on treatment
seed: 1

cases:
  dropout:
    label: Dropout
    parameters: {rate: [0, 0.05, 0.15]} # Monthly, among high-risk patients on treatment.
    covariates:
      risk: bernoulli(0.5)
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + 1.5*risk))
    censoring_time: min(uniform(20, 50), exponential(rate=rate*treated*risk))
    strata: [risk]
    working_model: [risk]

designs:
  blocks: {method: permuted_block, label: Permuted blocks}
  simple: {method: simple, label: Simple}

studies:
  dropout:
    title: Type I error when censoring depends on treatment
    cases: dropout
    designs: [blocks, simple]
    n: 500
    tests:
      - logrank
      - logrank_calibrated
      - logrank_rerandomization
      - logrank_adjusted
      - logrank_stratified
      - wald_model
      - score_robust
      - score_calibrated
      - score_rerandomization
    replicates: 4000
    resamples: 199
