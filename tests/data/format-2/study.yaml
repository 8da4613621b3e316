seed: 7
theory_patients: 0
cases:
  one:
    covariates: &id001
      z: bernoulli(0.5)
      x: normal(0, 1)
    event_time: exponential(rate=0.1 * exp(theta*treated + z + 0.5*x))
    censoring_time: uniform(5, 30)
    strata: &id002
    - z
    - x > 0
    working_model: &id003
    - z
    - x
  two:
    covariates: *id001
    event_time: exponential(rate=0.1 * exp(theta*treated + z + 0.5*x))
    censoring_time: uniform(5, 10)
    strata: *id002
    working_model: *id003
designs:
  blocks:
    method: permuted_block
  minimized:
    method: minimization
studies:
  main:
    cases:
    - one
    designs:
    - blocks
    - minimized
    n: 60
    theta:
    - 0
    - 0.5
    tests:
    - logrank
    - score_rerandomization
    replicates: 40
    resamples: 19
