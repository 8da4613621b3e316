# yaml-language-server: $schema=study.schema.json
#
# Tests that the paper does not have, beside its own. `make beyond` runs them in evidence/.
include:
  - {file: config.yaml, only: [cases, designs]}
  - {file: examples/three_arms.yaml, only: cases}
  - {file: examples/competing.yaml, only: cases}
title: Valid tests under every design
seed: 2020

cases:
  two_factors:
    label: Two strong factors
    covariates: {stage: "categorical([0.4, 0.35, 0.25])", frail: bernoulli(0.4)}
    entry_time: uniform(0, 18)
    event_time: exponential(rate=log(2)/36 * exp(theta*treated + 0.9*(stage - 1) + 1.2*frail))
    censoring_time: exponential(mean=200)
    analysis: {time: 36}
    strata: [stage, frail]
  delayed:
    label: Effect delayed
    parameters: {delay: [0, 6]} # In months.
    covariates:
      stage: categorical([0.4, 0.35, 0.25])
      frail: bernoulli(0.4)
      hazard: log(2)/36 * exp(0.9*(stage - 1) + 1.2*frail)
    entry_time: uniform(0, 18)
    event_time: piecewise_exponential(rates=[hazard, hazard*exp(theta*treated)], breaks=[delay])
    censoring_time: exponential(mean=200)
    analysis: {time: 36}
    strata: [stage, frail]
  three_looks:
    label: Two strong factors, three looks
    covariates: {stage: "categorical([0.4, 0.35, 0.25])", frail: bernoulli(0.4)}
    accrual: 25 # Patients a month.
    event_time: exponential(rate=log(2)/36 * exp(theta*treated + 0.9*(stage - 1) + 1.2*frail))
    censoring_time: exponential(mean=200)
    analysis: {events: [100, 200, 300]}
    strata: [stage, frail]
  many_centres:
    label: 60 centres and a stage
    covariates: {centre: "ceil(60 * uniform(0, 1))", stage: "categorical([0.4, 0.35, 0.25])"}
    entry_time: uniform(0, 18)
    event_time: exponential(rate=log(2)/24 * exp(theta*treated + 0.9*(stage - 1)))
    analysis: {time: 36}
    strata: [centre, stage]
  biomarker:
    label: Only one stratum benefits
    covariates: {positive: bernoulli(0.5)}
    event_time: exponential(rate=log(2)/12 * exp(treated * where(positive, theta, 0.4)))
    censoring_time: uniform(24, 48)
    strata: [positive]

  # For adjustment.
  phase_three:
    label: Two factors and two covariates
    covariates: &baseline
      stage: categorical([0.4, 0.35, 0.25])
      frail: bernoulli(0.4)
      age: normal(0, 1)
      marker: normal(0, 1)
    entry_time: uniform(0, 18)
    event_time: &prognosis exponential(rate=log(2)/12 * exp(theta*treated + 0.3*(stage - 1) + 0.4*frail + 0.35*age + 0.35*marker))
    censoring_time: exponential(mean=200)
    analysis: {time: 30}
    strata: [stage, frail]
    working_model: [age, marker]
  phase_three_looks:
    label: Two factors and two covariates, three looks
    covariates: *baseline
    accrual: 25
    event_time: *prognosis
    censoring_time: exponential(mean=200)
    analysis: {events: [100, 200, 300]}
    strata: [stage, frail]
    working_model: [age, marker]
  twenty_covariates:
    label: 20 covariates, of which two matter
    covariates: {a: &z "normal(0, 1)", b: *z, c: *z, d: *z, e: *z, f: *z, g: *z, h: *z, i: *z, j: *z,
                 k: *z, l: *z, m: *z, o: *z, p: *z, q: *z, r: *z, s: *z, t: *z, u: *z}
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + 0.5*a + 0.4*b))
    censoring_time: uniform(24, 48)
    working_model: [a, b, c, d, e, f, g, h, i, j, k, l, m, o, p, q, r, s, t, u]
  only_together:
    label: Two factors that matter only together
    covariates: {a: bernoulli(0.5), b: bernoulli(0.5)}
    event_time: exponential(rate=log(2)/24 * exp(theta*treated + 1.5*(a == b)))
    censoring_time: uniform(24, 48)
    strata: [a, b]
  dropout_and_covariate:
    label: Dropout on treatment only, and a covariate
    covariates: {z: bernoulli(0.5), x: "normal(0, 1)"}
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + 0.5*z + 0.5*x))
    censoring_time: min(uniform(20, 50), exponential(rate=0.06*treated))
    strata: [z]
    working_model: [x]

  strong_drift:
    label: Prognosis drifts
    covariates: {z: bernoulli(0.5), date: "uniform(0, 24)"}
    entry_time: date
    event_time: exponential(rate=log(2)/6 * exp(theta*treated + 0.5*z - date/10))
    analysis: {time: 60}
    strata: [z]
  nothing_predicts:
    label: Nothing predicts
    covariates: *baseline
    event_time: exponential(rate=log(2)/12 * exp(theta*treated))
    censoring_time: uniform(24, 48)
    strata: [stage, frail]
    working_model: [age, marker]

  # Events that are seen only at visits. Each hazard ratio is that of the tests that are run on it.
  visits:
    label: Visits
    parameters: {months: [2, 3]} # Between visits. The controls' median is 4.
    covariates: {site: "ceil(4 * uniform(0, 1))", x: "normal(0, 1)"}
    event_time: months * ceil(exponential(rate=log(2)/4 * exp(theta*treated)) / months)
    censoring_time: months * floor(uniform(6, 24) / months)
    strata: [site]
    working_model: [x]
  staged_visits:
    label: Visits every 3 months, and a strong factor
    covariates: {stage: "categorical([0.4, 0.35, 0.25])"}
    event_time: 3 * ceil(exponential(rate=log(2)/8 * exp(theta*treated + 0.7*(stage - 1))) / 3)
    censoring_time: 3 * floor(uniform(6, 24) / 3)
    strata: [stage]

  # Ordinary settings that are hard for one test or another. None has a treatment effect.
  drift:
    label: Prognosis improves over recruitment
    covariates: {z: bernoulli(0.5), date: "uniform(0, 24)"}
    entry_time: date
    event_time: exponential(rate=log(2)/12 * exp(z - date/16))
    analysis: {time: 48}
    strata: [z]
  dropout:
    label: Dropout on treatment only
    covariates: {z: bernoulli(0.5)}
    event_time: exponential(rate=log(2)/12 * exp(0.5*z))
    censoring_time: min(uniform(20, 50), exponential(rate=0.06*treated))
    strata: [z]
  censored_by_arm:
    label: Case 6 with censoring by arm
    covariates: {z: "normal(0, 1)"}
    event_time: exp(1.5*z) + exponential(mean=1)
    censoring_time: 3 - 3*treated + exponential(mean=1)
    strata: ["quantile_group(z, 4)"]
  centres:
    label: 60 centres
    covariates: {centre: "floor(60 * uniform(0, 1))"}
    event_time: exponential(rate=exp(centre/30 - 1) / 15)
    censoring_time: uniform(10, 40)
    strata: [centre]
  sixteen_strata:
    label: 16 strata with interactions
    covariates: {a: bernoulli(0.5), b: bernoulli(0.5), c: bernoulli(0.5), d: bernoulli(0.5)}
    event_time: exponential(rate=0.05 * exp(1.5*a*b + 1.5*c*d))
    censoring_time: uniform(24, 48)
    strata: [a, b, c, d]
  small:
    label: A small trial
    covariates: {a: bernoulli(0.5), b: bernoulli(0.4), x: "normal(0, 1)"}
    event_time: exponential(rate=log(2)/24 * exp(0.7*a + 0.5*b + 0.5*x))
    censoring_time: uniform(6, 24)
    strata: [a, b]
    working_model: [x]

designs:
  blocks_2to1: {method: permuted_block, allocation: 2/3, block_size: 6, label: "Permuted block, 2:1"}
  minimization_2to1: {method: minimization, allocation: 2/3, p: 2/3, label: "Minimization, 2:1"}
  blocks_3to1: {method: permuted_block, allocation: 3/4, label: "Permuted block, 3:1"}
  blocks_of_8: {method: permuted_block, block_size: 8, label: Blocks of 8}
  hu_hu: {method: hu_hu, label: Hu and Hu}
  firm: {method: minimization, p: 0.8, label: "Minimization, 1:1"}
  firm_2to1: {method: minimization, p: 0.8, allocation: 2/3, label: "Minimization, 2:1"}
  simple_3: {method: simple, ratio: [1, 1, 1], label: Simple}
  blocks_3: {method: permuted_block, ratio: [1, 1, 1], block_size: [3, 6], label: Blocks of 3 or 6}
  minimization_3: {method: minimization, ratio: [1, 1, 1], p: 0.8, label: Minimization}
  hu_hu_3: {method: hu_hu, ratio: [1, 1, 1], p: 0.8, label: Hu and Hu}

tests:
  fh: {method: fleming_harrington, rho: 0, gamma: 1, label: "FH(0, 1)"}
  fh_design: {method: fleming_harrington, rho: 0, gamma: 1, variance: design, label: "FH(0, 1), design"}
  fh_exact: {method: fleming_harrington, rho: 0, gamma: 1, variance: rerandomization, label: "FH(0, 1), exact"}
  modest: {method: modest, t_star: 12, label: Modest}
  modest_design: {method: modest, t_star: 12, variance: design, label: "Modest, design"}
  modest_exact: {method: modest, t_star: 12, variance: rerandomization, label: "Modest, exact"}
  maxcombo: {method: maxcombo, label: MaxCombo}
  maxcombo_design: {method: maxcombo, variance: design, label: "MaxCombo, design"}
  maxcombo_exact: {method: maxcombo, variance: rerandomization, label: "MaxCombo, exact"}
  rmst_8_design: {method: rmst, tau: 8, variance: design, label: "RMST to 8, design"}
  rmst: {method: rmst, tau: 24, label: RMST}
  rmst_design: {method: rmst, tau: 24, variance: design, label: "RMST, design"}
  rmst_exact: {method: rmst, tau: 24, variance: rerandomization, label: "RMST, exact"}
  milestone: {method: milestone, time: 18, label: Milestone}
  milestone_design: {method: milestone, time: 18, variance: design, label: "Milestone, design"}
  milestone_exact: {method: milestone, time: 18, variance: rerandomization, label: "Milestone, exact"}
  cox: {method: cox, label: Cox}
  cox_design: {method: cox, variance: design, label: "Cox, design"}
  cox_exact: {method: cox, variance: rerandomization, label: "Cox, exact"}
  by_stage: {method: logrank, stratified: [stage], label: By stage}
  by_stage_design: {method: logrank, stratified: [stage], variance: design, label: "By stage, design"}
  adjusted: {method: logrank, adjusted: true, label: Adjusted}
  adjusted_stratified: {method: logrank, adjusted: true, stratified: true, label: "Adjusted, stratified"}
  fh_adjusted: {method: fleming_harrington, rho: 0, gamma: 1, adjusted: true, label: "FH(0, 1), adjusted"}
  modest_adjusted: {method: modest, t_star: 12, adjusted: true, label: "Modest, adjusted"}
  modest_stratified: {method: modest, t_star: 12, stratified: true, label: "Modest, stratified"}
  modest_both: {method: modest, t_star: 12, adjusted: true, stratified: true, label: "Modest, adjusted, stratified"}
  bounded_adjusted: {method: modest, s_star: 0.5, adjusted: true, label: "Modest to 0.5, adjusted"}
  bounded_both: {method: modest, s_star: 0.5, adjusted: true, stratified: true, label: "Modest to 0.5, adjusted, stratified"}
  maxcombo_adjusted: {method: maxcombo, adjusted: true, label: "MaxCombo, adjusted"}
  maxcombo_both: {method: maxcombo, adjusted: true, stratified: true, label: "MaxCombo, adjusted, stratified"}
  rmst_adjusted: {method: rmst, tau: 24, adjusted: true, label: "RMST, adjusted"}
  rmst_8_adjusted: {method: rmst, tau: 8, adjusted: true, label: "RMST to 8, adjusted"}
  flexible: {method: logrank, flexible: true, label: Flexible}
  flexible_stratified: {method: logrank, flexible: true, stratified: true, label: "Flexible, stratified"}
  modest_flexible: {method: modest, s_star: 0.5, flexible: true, label: "Modest, flexible"}
  maxcombo_flexible: {method: maxcombo, flexible: true, label: "MaxCombo, flexible"}
  rmst_flexible: {method: rmst, tau: 24, flexible: true, label: "RMST, flexible"}
  rmst_8_flexible: {method: rmst, tau: 8, flexible: true, label: "RMST to 8, flexible"}

studies:
  # The 80 settings of the paper's Tables 1 and 2, on the same patients.
  beyond_levels:
    title: Type I error of every test
    cases: [case1, case2, {case3: {K: [8, 4, 2]}}, case4, case5, case6]
    designs: [biased_coin, permuted_block, minimization, urn, simple]
    n: [200, 500]
    tests:
      - logrank
      - logrank_calibrated
      - logrank_calibrated_by_arm
      - logrank_bootstrap
      - logrank_design
      - logrank_rerandomization
      - logrank_stratified
      - logrank_adjusted
      - logrank_adjusted_stratified
      - adjusted
      - flexible
      - wald_model
      - score_robust
      - score_calibrated
      - score_calibrated_by_arm
      - score_bootstrap
      - score_design
      - score_rerandomization
    replicates: 10000
    resamples: 199 # With 199, a re-randomization test's level is exactly 5%.
  beyond_power:
    title: Power in Cases 4 and 6
    cases: [case4, case6]
    designs: [permuted_block, minimization, urn]
    n: 500
    theta: {from: 0, to: 0.6, step: 0.1}
    tests: [logrank, logrank_design, logrank_rerandomization, logrank_stratified, logrank_adjusted, adjusted, flexible,
            score_design]
    replicates: 2000
    resamples: 199
  beyond_two_to_one:
    title: Type I error under 2:1 allocation
    cases: [case2, case4, case6]
    designs: [blocks_2to1, minimization_2to1]
    n: [200, 500]
    tests:
      - logrank
      - logrank_calibrated
      - logrank_design
      - logrank_rerandomization
      - logrank_stratified
      - logrank_adjusted
      - adjusted
      - flexible
      - score_robust
      - score_calibrated
      - score_design
      - score_rerandomization
    alpha: [0.05, 0.025]
    alternative: [two-sided, less]
    replicates: 10000
    resamples: 199
  beyond_hu_hu:
    title: Type I error under Hu and Hu's design
    cases: [case1, case2, {case3: {K: [8, 4, 2]}}, case4, case5, case6]
    designs: hu_hu
    n: [200, 500]
    tests: &logranks [logrank, logrank_calibrated, logrank_design, logrank_rerandomization, logrank_stratified,
                      logrank_adjusted, adjusted, flexible]
    replicates: 10000
    resamples: 199

  # Weighted tests, RMST, milestones and Cox's, with each of the three variances.
  beyond_modern:
    title: Type I error with the usual variance and the design's
    cases: two_factors
    designs: &four [permuted_block, minimization, blocks_2to1, minimization_2to1]
    n: 400
    tests: [logrank, logrank_design, fh, fh_design, modest, modest_design, maxcombo, maxcombo_design,
            rmst, rmst_design, milestone, milestone_design, cox, cox_design]
    alpha: [0.05, 0.025]
    alternative: [two-sided, less]
    replicates: 10000
    resamples: 199
  beyond_exact:
    title: Type I error of the re-randomization tests
    cases: two_factors
    designs: [minimization, blocks_2to1]
    n: 400
    tests: [logrank_rerandomization, fh_exact, modest_exact, maxcombo_exact, rmst_exact, milestone_exact, cox_exact]
    alpha: [0.05, 0.025]
    alternative: [two-sided, less]
    replicates: 10000
    resamples: 199
  beyond_estimates:
    title: Two strong factors
    cases: two_factors
    designs: *four
    n: 400
    theta: [0, -0.7]
    tests: [logrank, logrank_design, cox, cox_design, rmst, rmst_design, milestone, milestone_design]
    estimates: true
    replicates: 10000
    resamples: 199
  beyond_biomarker:
    title: Intervals when only one stratum benefits
    cases: biomarker
    designs: [permuted_block, blocks_2to1, blocks_3to1, minimization_2to1]
    n: 600
    theta: -1.4
    tests: [logrank, logrank_design, cox, cox_design, rmst, rmst_design, milestone, milestone_design,
            adjusted, rmst_adjusted]
    estimates: true
    replicates: 10000
    resamples: 199
  beyond_unequal:
    title: Type I error in Case 6 under unequal allocation
    cases: case6
    designs: [blocks_2to1, minimization_2to1, blocks_3to1]
    n: 200
    tests: [logrank_design, maxcombo_design, rmst_8_design, cox_design]
    alpha: 0.025
    alternative: [less, greater]
    replicates: 10000
    resamples: 199
  beyond_delayed:
    title: Power for a hazard ratio of 0.65, at once or after a delay
    cases: delayed
    designs: [permuted_block, minimization]
    n: 400
    theta: -0.43
    tests: [logrank, logrank_design, logrank_stratified, fh, fh_design, modest, modest_design,
            maxcombo, maxcombo_design, rmst, rmst_design, adjusted, adjusted_stratified, fh_adjusted,
            modest_adjusted, maxcombo_adjusted, rmst_adjusted, flexible, modest_flexible,
            maxcombo_flexible, rmst_flexible]
    alpha: 0.025
    alternative: less
    replicates: 4000
    resamples: 199
  beyond_looks:
    title: Three looks, with O'Brien–Fleming spending
    cases: three_looks
    designs: *four
    n: 450
    hazard_ratio: [1, 0.7]
    tests: [logrank, logrank_design]
    alpha: 0.025
    alternative: less
    replicates: 40000
    resamples: 199
  beyond_centres:
    title: Minimizing on centre and stage, and stratifying on less
    cases: many_centres
    designs: minimization
    n: 300
    theta: [0, -0.4]
    tests: [logrank_stratified, by_stage, by_stage_design, logrank, logrank_design]
    replicates: 10000
    resamples: 199

  # The flexible adjustment: its level, its power and the coverage of its intervals.
  flexible_phase_three:
    title: The flexible tests in an ordinary phase III trial
    cases: phase_three
    designs: [permuted_block, minimization_2to1]
    n: 400
    <<: &flexible
      theta: [0, -0.3, -0.7]
      tests: [logrank, logrank_design, adjusted, flexible, flexible_stratified, modest_flexible,
              maxcombo_flexible, rmst_flexible]
      estimates: true
      alpha: 0.025
      alternative: less
      replicates: 20000
      resamples: 199
  flexible_case4: {title: "The flexible tests in Case 4",
    cases: case4, designs: [permuted_block, minimization], n: 300, <<: *flexible}
  flexible_case5:
    title: The flexible tests in Case 5
    cases: case5
    designs: permuted_block
    n: 300
    <<: *flexible
    tests: &to_8 [logrank, logrank_design, adjusted, flexible, flexible_stratified, modest_flexible,
                  maxcombo_flexible, rmst_8_flexible]
  flexible_case6:
    title: The flexible tests in Case 6
    cases: case6
    designs: [permuted_block, blocks_2to1]
    n: 200
    <<: *flexible
    theta: [0, 0.3, 0.7] # Here θ lengthens the times.
    tests: *to_8
    alternative: [less, greater]
  flexible_together: {title: "The flexible tests with two factors that matter only together",
    cases: only_together, designs: permuted_block, n: 300, <<: *flexible}
  flexible_drift: {title: "The flexible tests when prognosis drifts",
    cases: strong_drift, designs: permuted_block, n: 300, <<: *flexible}
  flexible_centres: {title: "The flexible tests with 60 centres",
    cases: many_centres, designs: minimization, n: 300, <<: *flexible}
  flexible_covariates: {title: "The flexible tests with 20 covariates",
    cases: twenty_covariates, designs: simple, n: 120, <<: *flexible}
  flexible_dropout: {title: "The flexible tests with dropout in one arm",
    cases: dropout_and_covariate, designs: blocks_3to1, n: 400, <<: *flexible}
  flexible_useless: {title: "The flexible tests when nothing predicts",
    cases: nothing_predicts, designs: minimization, n: 200, <<: *flexible}
  flexible_looks:
    title: The flexible tests with three looks
    cases: phase_three_looks
    designs: [permuted_block, minimization_2to1]
    n: 450
    <<: *flexible
    theta: [0, -0.3]
    tests: [logrank, logrank_design, adjusted, flexible, flexible_stratified, modest_flexible]
    estimates: false

  # Linear adjustment: its level, its power and the coverage of its intervals.
  adjusted_phase_three:
    title: Adjustment in an ordinary phase III trial
    cases: phase_three
    designs: [permuted_block, minimization_2to1]
    n: 400
    <<: &adjustment
      theta: [0, -0.3, -0.7]
      tests: [logrank, logrank_design, logrank_stratified, logrank_adjusted, adjusted, adjusted_stratified,
              bounded_adjusted, bounded_both, maxcombo_adjusted, maxcombo_both, rmst_adjusted]
      estimates: true
      alpha: 0.025
      alternative: less
      replicates: 10000
      resamples: 199
  adjusted_case6:
    title: Adjustment in Case 6 at 2:1
    cases: case6
    designs: blocks_2to1
    n: 200
    <<: *adjustment
    theta: [0, 0.3, 0.7] # Here θ lengthens the times.
    tests: [logrank, logrank_design, logrank_stratified, logrank_adjusted, adjusted, adjusted_stratified,
            bounded_adjusted, bounded_both, maxcombo_adjusted, maxcombo_both, rmst_8_adjusted,
            modest_adjusted, modest_stratified, modest_both]
    replicates: 40000
  adjusted_covariates: {title: "Adjustment for 20 covariates",
    cases: twenty_covariates, designs: simple, n: 120, <<: *adjustment}
  adjusted_centres: {title: "Adjustment for 60 centres",
    cases: many_centres, designs: minimization, n: 300, <<: *adjustment}
  adjusted_together: {title: "Adjustment for two factors that matter only together",
    cases: only_together, designs: minimization, n: 300, <<: *adjustment}
  adjusted_dropout: {title: "Adjustment with dropout in one arm",
    cases: dropout_and_covariate, designs: blocks_3to1, n: 400, <<: *adjustment}
  adjusted_looks:
    title: Adjustment with three looks
    cases: phase_three_looks
    designs: [permuted_block, minimization_2to1]
    n: 450
    <<: *adjustment
    theta: [0, -0.3]
    tests: [logrank, logrank_design, logrank_stratified, logrank_adjusted, adjusted, adjusted_stratified,
            bounded_adjusted, bounded_both]
    estimates: false

  # With these factors, a conditional hazard ratio of 1.3 is inside a marginal test's margin of 1.3.
  beyond_margin:
    title: Non-inferiority with a margin of 1.3
    cases: two_factors
    designs: [permuted_block, minimization_2to1]
    n: 600
    hazard_ratio: [1, 1.3, 1.45]
    tests:
      - logrank(margin=1.3)
      - logrank(margin=1.3, variance=design)
      - logrank(margin=1.3, adjusted=true)
      - logrank(margin=1.3, flexible=true)
      - logrank(margin=1.3, stratified=true)
    alpha: 0.025
    alternative: less
    replicates: 10000
    resamples: 199

  # Two doses and a shared control, over 25 centres.
  arms_designs:
    title: Four designs for a three-arm trial
    cases: both
    designs: [simple_3, blocks_3, minimization_3, hu_hu_3]
    hazard_ratio: [1, 0.7]
    balance: true
    <<: &three_arms
      n: 600
      tests: [logrank_design, logrank]
      multiplicity: dunnett
      alpha: 0.025
      alternative: less
      replicates: 10000
      resamples: 199
  arms_null: {title: "A null arm beside an effective one",
    cases: high_only, designs: [blocks_3, minimization_3], hazard_ratio: 0.6, <<: *three_arms}

  # Relapse, with death competing.
  competing_levels:
    title: Tests of cumulative incidence
    cases: relapse
    n: [100, 400]
    hazard_ratio: [1, 0.7]
    estimates: true
    <<: &competing
      designs: [firm, firm_2to1]
      tests:
        - incidence(time=12)
        - incidence(time=12, variance=design)
        - incidence(time=12, adjusted=true)
        - incidence(time=12, flexible=true)
        - gray
        - gray(variance=design)
        - gray(adjusted=true)
        - gray(flexible=true)
        - gray(stratified=true)
      alpha: 0.025
      alternative: less
      replicates: 20000
      resamples: 199
  competing_looks: {title: "Tests of cumulative incidence, with three looks",
    cases: monitored, n: 400, hazard_ratio: 1, <<: *competing}

  hard_drift: {title: "Drift in prognosis",
    cases: drift, designs: permuted_block, n: 400, tests: *logranks, replicates: 10000, resamples: 199}
  hard_dropout: {title: "Dropout in one arm",
    cases: dropout, designs: blocks_3to1, n: 400, tests: *logranks, replicates: 10000, resamples: 199}
  hard_censoring: {title: "Censoring by arm",
    cases: censored_by_arm, designs: permuted_block, n: 500, tests: *logranks, replicates: 10000, resamples: 199}
  hard_centres: {title: "Many centres",
    cases: centres, designs: blocks_of_8, n: 400, tests: *logranks, replicates: 10000, resamples: 199}
  hard_strata: {title: "Many strata",
    cases: sixteen_strata, designs: hu_hu, n: 400, tests: *logranks, replicates: 10000, resamples: 199}
  hard_small: {title: "A small trial at 3:1",
    cases: small, designs: blocks_3to1, n: 120, tests: *logranks, replicates: 10000, resamples: 199, alpha: 0.025, alternative: less}

  # Tied times: intervals must cover the ratio that generated them, and a margin keep its level.
  visits_estimates:
    title: Intervals when events are seen at visits
    cases: visits
    designs: &tied [simple, firm_2to1]
    n: [150, 400]
    hazard_ratio: 0.55
    tests: [logrank, logrank_design, adjusted, flexible, cox]
    estimates: true
    replicates: 10000
    resamples: 199
  visits_margin:
    title: Type I error at a margin of 1.3, when events are seen at visits
    cases: visits
    designs: *tied
    n: 800
    hazard_ratio: 1.3
    tests: ["logrank(margin=1.3)", "logrank(margin=1.3, variance=design)", "logrank(margin=1.3, adjusted=true)",
            "logrank(margin=1.3, flexible=true)"]
    <<: &at_margin {alpha: 0.025, alternative: less, estimates: true, replicates: 40000, resamples: 199}
  visits_stratified:
    title: The same within strata
    cases: staged_visits
    designs: [permuted_block, firm_2to1]
    n: 800
    hazard_ratio: [0.55, 1.3]
    tests: ["logrank(margin=1.3, stratified=true)"]
    <<: *at_margin
  visits_cox:
    title: Cox models at a margin of 1.3, when events are seen at visits
    cases: visits
    designs: simple
    n: 800
    hazard_ratio: 1.3
    tests: ["cox(margin=1.3)", "cox(margin=1.3, ties=breslow)"]
    <<: *at_margin
