seed: 11
theory_patients: 0
cases:
  visits:
    covariates: {stage: "categorical([0.5, 0.3, 0.2])", site: "ceil(5 * uniform(0, 1))", x: "normal(0, 1)"}
    entry_time: uniform(0, 20)
    event_time: ceil(4 * exponential(rate=0.05 * exp(theta*treated + 0.5*stage + 0.4*x))) / 4
    analysis: {time: 18}
    strata: [stage, site]
    working_model: [x, factor(stage)]
designs:
  blocks: {method: permuted_block, allocation: 2/3}
  minimization: minimization
studies:
  pinned:
    cases: visits
    designs: [blocks, minimization]
    n: 120
    theta: -0.4
    replicates: 3
    resamples: 39
    estimates: true
    tests:
      - logrank_design
      - score_design
      - logrank(stratified=[stage], variance=design)
      - logrank(stratified=true, variance=rerandomization)
      - fleming_harrington(rho=0.5, gamma=1)
      - fleming_harrington(rho=0, gamma=1, stratified=[stage], variance=design)
      - modest(t_star=6, variance=rerandomization)
      - modest(s_star=0.5, variance=design)
      - maxcombo
      - maxcombo(variance=design)
      - maxcombo(variance=rerandomization)
      - rmst(tau=8, variance=design)
      - rmst(tau=8, variance=rerandomization)
      - milestone(time=6)
      - milestone(time=6, variance=design)
      - cox(covariates=true, variance=design)
      - cox(stratified=[x > 0], variance=rerandomization)
