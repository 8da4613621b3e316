title: A phase III trial
seed: 1
alpha: 0.025
alternative: less

cases:
  survival:
    label: Overall survival
    parameters:
      delay: 0
    covariates:
      region: categorical([0.4, 0.35, 0.25])
      stage: categorical([0.5, 0.3, 0.2])
      frail: bernoulli(0.3)
      hazard: log(2)/20 * 1.6**(stage - 1) * 2**frail
    accrual: {rates: [10, 20, 35], breaks: [6, 12]}
    event_time: piecewise_exponential(rates=[hazard, hazard * exp(theta*treated)], breaks=[delay])
    censoring_time: exponential(rate=-log(1 - 0.05)/12)
    analysis: {events: [160, 280, 400]}
    strata: [region, stage, frail]

designs:
  minimization: {method: minimization, p: 0.8, allocation: "1:1"}

tests:
  primary: {method: logrank, flexible: true, label: flexible log-rank}
  by_design: {method: logrank, variance: design, label: design-calibrated log-rank}
  usual: {method: logrank, label: usual log-rank}
  stratified: {method: logrank, stratified: [stage, frail], label: stratified log-rank}
  weighted: {method: modest, t_star: 12, flexible: true, label: modestly weighted log-rank}

studies:
  plan:
    title: Operating characteristics
    cases: survival
    designs: minimization
    n: 600
    hazard_ratio: [0.7, 0.8, 1]
    tests: [primary, by_design, usual, stratified]
    spending: obrien_fleming
    futility: {hazard_ratio: [1.1, 1]}
    replicates: 2000
    resamples: 199
