# yaml-language-server: $schema=study.schema.json
#
#   carsurv check study.yaml                # find mistakes, and see the run time
#   carsurv run study.yaml --out .          # then open results/report.html
#   carsurv size study.yaml --theta -0.3    # the n for 80% power
title: My trial
seed: 1 # Every random number follows from this.
alpha: 0.05

# A case says how patients arise. Its fields are expressions, and may use the covariates above them.
cases:
  my_trial:
    label: My trial
    covariates:
      stage: categorical([0.5, 0.3, 0.2]) # Levels 1, 2 and 3.
      frail: bernoulli(0.3)
      age: normal(62, 10)
    # The median is 18 months at stage 1. `treated` is 1 or 0, and `theta` is the log hazard ratio.
    event_time: exponential(rate=log(2)/18 * exp(theta*treated + 0.7*(stage - 1) + 0.9*frail + 0.02*(age - 62)))
    censoring_time: uniform(24, 48)
    # For staggered entry and a data cut, add:
    #   entry_time: uniform(0, 24)
    #   analysis: {events: 300}
    strata: [stage, frail] # What the designs balance.
    working_model: [factor(stage), frail, age] # What the score and adjusted tests use.

# Methods: simple, permuted_block, biased_coin, urn, big_stick, minimization, hu_hu.
designs:
  blocks: {method: permuted_block, block_size: [4, 6], label: Permuted blocks}
  simple: {method: simple, label: Simple}

# A study is the grid cases × designs × n × theta. Each gets a table and a figure.
studies:
  power:
    title: Power by log hazard ratio
    cases: [my_trial]
    designs: [blocks, simple]
    n: 400
    theta: {from: -0.5, to: 0, step: 0.1} # At 0 the rate is the type I error.
    # Under minimization, use logrank_design and score_design for the calibrated tests. Others are
    # calls, such as "rmst(tau=24, variance=design)" or "maxcombo(variance=design)".
    tests: [logrank, logrank_calibrated, logrank_stratified, score_calibrated]
    # estimates: true # Also the bias and the coverage of the hazard ratios.
    replicates: 2000
