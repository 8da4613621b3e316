seed: 14
theory_patients: 100000
alpha: [0.025, 0.1]
alternative: less
cases:
  once:
    covariates: {stage: "categorical([0.5, 0.3, 0.2])", x: "normal(0, 1)"}
    accrual: 10
    event_time: exponential(rate=0.015 * exp(theta*treated + 0.6*stage + 0.4*x))
    analysis: {events: 110}
    strata: [stage]
    working_model: [x]
  thrice:
    covariates: {stage: "categorical([0.5, 0.3, 0.2])", x: "normal(0, 1)"}
    accrual: 10
    event_time: exponential(rate=0.015 * exp(theta*treated + 0.6*stage + 0.4*x))
    analysis: {events: [35, 70, 110]}
    strata: [stage]
    working_model: [x]
designs:
  blocks: {method: permuted_block}
  three: {method: minimization, ratio: [1, 1, 1]}
studies:
  arms:
    cases: once
    designs: [blocks, three]
    n: 180
    hazard_ratio: [0.6, 1]
    tests: [logrank, logrank_design, rmst(tau=16)]
    multiplicity: dunnett
    replicates: 100
    resamples: 39
    estimates: true
    balance: true
  looks:
    cases: thrice
    designs: [blocks, three]
    n: 180
    hazard_ratio: 0.6
    tests: [logrank, logrank_design, milestone(time=9)]
    spending: pocock
    futility: {hazard_ratio: [1, 0.9]}
    replicates: 100
    resamples: 39
    estimates: true
