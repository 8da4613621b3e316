seed: 13
theory_patients: 0
cases:
  centres:
    covariates: {centre: "ceil(4 * uniform(0, 1))", u: "per_level(centre, normal(0, 0.5))", z: bernoulli(0.4)}
    event_time: exponential(rate=0.05 * exp(theta*arm + z + u))
    censoring_time: uniform(10, 40)
    strata: [centre, z]
designs:
  simple: {method: simple, ratio: [3, 2, 2]}
  blocks: {method: permuted_block, ratio: [2, 1, 1], block_size: [4, 8]}
  coin: {method: biased_coin, ratio: [1, 1, 1]}
  minimization: {method: minimization, ratio: [1, 2, 1], p: 1}
  hu_hu: {method: hu_hu, ratio: [1, 1, 1, 1]}
studies:
  pinned:
    cases: centres
    designs: [simple, blocks, coin, minimization, hu_hu]
    n: 120
    theta: -0.2
    replicates: 2
    resamples: 39
    tests: [logrank, logrank_design]
