# Relapse, with death competing: the level, power and coverage of the tests of cumulative incidence.
#   carsurv run config/examples/competing.yaml --out DIR
title: Competing events
seed: 1
alpha: 0.025
alternative: less

cases:
  relapse: &relapse
    label: one analysis
    covariates:
      stage: categorical([0.4, 0.35, 0.25])
      frail: bernoulli(0.4)
      age: normal(0, 1)
    accrual: 20
    event_time: exponential(rate=0.008 * 2**stage * exp(theta*treated + 0.5*age))
    competing_time: exponential(rate=0.012 * 2.5**frail * exp(0.4*age))
    censoring_time: uniform(12, 90)
    strata: [stage, frail]
    working_model: age
  monitored:
    <<: *relapse
    label: three looks
    analysis: {time: [18, 26, 40]}

designs:
  equal: {method: minimization, p: 0.8, label: "minimization 1:1"}
  unequal: {method: minimization, p: 0.8, allocation: "2:1", label: "minimization 2:1"}

studies:
  levels:
    cases: relapse
    designs: [equal, unequal]
    n: [100, 400]
    hazard_ratio: [1, 0.7]
    tests:
      - incidence(time=12)
      - incidence(time=12,variance=design)
      - incidence(time=12,adjusted=true)
      - gray
      - gray(variance=design)
      - gray(adjusted=true)
      - gray(stratified=true)
    estimates: true
    replicates: 20000
    resamples: 199
  looks:
    cases: monitored
    designs: [equal, unequal]
    n: 400
    hazard_ratio: 1
    tests:
      - incidence(time=12,variance=design)
      - incidence(time=12,adjusted=true)
      - gray(variance=design)
      - gray(adjusted=true)
      - gray(stratified=true)
    replicates: 20000
    resamples: 199
