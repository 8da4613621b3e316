seed: 12
theory_patients: 0
cases:
  ramped:
    covariates: {stage: "categorical([0.5, 0.3, 0.2])", x: "normal(0, 1)"}
    accrual: {rates: [4, 10], breaks: [5]}
    event_time: exponential(rate=0.03 * exp(theta*treated + 0.6*stage + 0.4*x))
    analysis: {events: [30, 60, 90]}
    strata: [stage]
    working_model: [x]
designs:
  blocks: {method: permuted_block, allocation: 2/3}
studies:
  pinned:
    cases: ramped
    designs: blocks
    n: 150
    hazard_ratio: 0.7
    replicates: 2
    resamples: 39
    tests: [logrank, logrank_design, logrank_calibrated, logrank_adjusted, score_model, score_robust,
            modest(t_star=4), rmst(tau=3), cox]
