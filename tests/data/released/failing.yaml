# Trials so small that they fail in most of the ways there are, cut while patients still enter.
seed: 11
theory_patients: 0
cases:
  early:
    covariates:
      z: categorical([0.6, 0.3, 0.1])
      x: normal(0, 1)
      g: quantile_group(x * x + z, 2)
    entry_time: uniform(0, 20)
    event_time: where(bernoulli(0.2), inf, exponential(rate=0.2 * exp(theta*treated + 0.5*x)))
    censoring_time: uniform(0, 12 - 6*treated)
    analysis: {events: 6}
    strata: [z, g]
    working_model: x
  dated:
    covariates:
      z: bernoulli(0.5)
    entry_time: uniform(0, 10)
    event_time: ceil(exponential(rate=0.5 * exp(theta*treated + z))) / 4
    analysis: {time: 2}
    strata: z
designs:
  blocks: permuted_block
  minimization: minimization
studies:
  failing:
    cases: [early, dated]
    designs: [blocks, minimization]
    n: 16
    theta: [0, 1]
    tests: [logrank, logrank_stratified, score_model, wald_model, score_robust, logrank_calibrated, score_calibrated,
      logrank_calibrated_by_arm, logrank_bootstrap, logrank_design, logrank_rerandomization, logrank_adjusted,
      logrank_adjusted_stratified]
    alpha: 0.3
    replicates: 200
    resamples: 19
