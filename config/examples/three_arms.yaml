# yaml-language-server: $schema=../study.schema.json
#
# Two doses against a shared control, over 25 centres, under four designs. Times are in months.
#   carsurv run config/examples/three_arms.yaml --out three-arms
title: Two doses and a shared control
seed: 1
alpha: 0.025
alternative: less

cases:
  both: &both
    label: Both doses work
    covariates:
      centre: ceil(25 * uniform(0, 1))
      stage: categorical([0.5, 0.3, 0.2])
      frailty: per_level(centre, normal(0, 0.3)) # One draw for each centre, in each trial.
      hazard: log(2)/24 * 2**(stage - 1) * exp(frailty)
    accrual: 30
    # `arm` is 0 for the control, then 1 and 2; `treated` is arm > 0.
    event_time: exponential(rate=hazard * exp(theta*treated))
    censoring_time: exponential(mean=200)
    analysis: {events: 420}
    strata: [centre, stage]
  high_only:
    <<: *both
    label: Only arm 2 works
    event_time: exponential(rate=hazard * exp(theta*(arm == 2)))

designs:
  simple: {method: simple, ratio: [1, 1, 1], label: Simple}
  blocks: {method: permuted_block, ratio: [1, 1, 1], block_size: [3, 6], label: Blocks of 3 or 6}
  minimization: {method: minimization, ratio: [1, 1, 1], p: 0.8, label: Minimization}
  hu_hu: {method: hu_hu, ratio: [1, 1, 1], p: 0.8, label: Hu and Hu}

studies:
  designs:
    title: Four designs for a three-arm trial
    cases: both
    designs: [simple, blocks, minimization, hu_hu]
    n: 600
    hazard_ratio: [1, 0.7]
    tests: [logrank_design, logrank]
    multiplicity: dunnett # Or holm, bonferroni or fixed_sequence. Changing it simulates nothing.
    balance: true
    replicates: 10000
    resamples: 199
  null_arm:
    title: A null arm beside an effective one
    cases: high_only
    designs: [blocks, minimization]
    n: 600
    hazard_ratio: 0.6
    tests: [logrank_design, logrank]
    multiplicity: dunnett
    replicates: 10000
    resamples: 199
