# yaml-language-server: $schema=study.schema.json
#
# The simulation study of Ye and Shao (2020). docs/study-file.md describes every key.
title: Robust tests under covariate-adaptive randomization, after Ye and Shao (2020)
seed: 2020 # Every random number follows from this.
alpha: 0.05
theory_patients: 4000000 # The sample behind results/theory/.

# A case says how patients arise. Its fields are expressions, which may use the covariates above
# them. `treated` is 1 or 0, and `theta` is the treatment effect that a study sets.
cases:
  case1:
    label: Case 1
    covariates:
      z: bernoulli(0.5)
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + 1.5*z))
    censoring_time: uniform(20, 50)
    strata: [z] # What the designs balance.
    working_model: [z] # The covariates of the score and Wald tests.
  case2:
    label: Case 2
    covariates:
      z1: bernoulli(0.5)
      z2: categorical([0.4, 0.3, 0.3]) # Levels 1, 2 and 3.
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + 1.5*z1 - (z2 == 1) - 0.5*(z2 == 2)))
    censoring_time: uniform(20, 40)
    strata: [z1, z2]
    working_model: [z1, factor(z2)] # factor() gives indicators.
  case3:
    label: Case 3
    parameters: {K: 4} # A default; studies may vary it.
    covariates:
      z1: bernoulli(0.5)
      z2: normal(0, 1)
      z2_group: quantile_group(z2, K) # K groups of equal probability.
    event_time: exponential(rate=log(2)/12 * exp(theta*treated - 1.5*z1 + 0.5*z2**2))
    censoring_time: uniform(10, 40)
    strata: [z1, z2_group]
    working_model: [z1, z2**2]
  # From here on the working model is wrong.
  case4:
    label: Case 4
    covariates:
      z1: bernoulli(0.5)
      z2: categorical([0.4, 0.3, 0.3])
    event_time: exponential(rate=log(2)/12 * exp(theta*treated + z1 - 2*z1*(z2 == 1) + z1*(z2 == 2)))
    censoring_time: uniform(20, 50)
    strata: [z1, z2]
    working_model: [z1, factor(z2)]
  case5:
    label: Case 5
    covariates:
      z1: bernoulli(0.5)
      z2: normal(0, 1)
      z2_group: quantile_group(z2, 4)
    event_time: exponential(rate=log(2)/12 * exp(theta*treated - 0.5*z1 + 1.5*z2**2))
    censoring_time: 10 + exponential(mean=2*z1)
    strata: [z1, z2_group]
    working_model: [z1, z2]
  case6:
    label: Case 6
    covariates:
      z: normal(0, 1)
      z_group: quantile_group(z, 4)
    event_time: exp(theta*treated + 1.5*z) + exponential(mean=1)
    censoring_time: uniform(10, 20)
    strata: [z_group]
    working_model: [z]

# A design is a method and its settings.
designs:
  biased_coin: {method: biased_coin, p: 2/3, label: Biased coin}
  permuted_block: {method: permuted_block, block_size: 4, label: Permuted block}
  minimization: {method: minimization, p: 2/3, imbalance: squared, label: Minimization}
  urn: {method: urn, s: 1, omega: 1, label: Urn}
  simple: {method: simple, label: Simple}

# A study is the grid cases × parameters × designs × n × theta. Each gets a folder in results/ and
# a figure. After an edit, only new or changed cells are simulated.
studies:
  table1:
    title: Type I error when the working model is right
    cases: [case1, case2, {case3: {K: [8, 4, 2]}}]
    designs: [biased_coin, permuted_block, minimization, urn, simple]
    n: [200, 500]
    theta: 0
    tests: [logrank, logrank_bootstrap, logrank_calibrated, score_robust, score_bootstrap, score_calibrated]
    omit: {minimization: [logrank_calibrated]} # The paper leaves these cells blank.
    replicates: 10000
    resamples: 200
  table2:
    title: Type I error when the working model is wrong
    cases: [case4, case5, case6]
    designs: [biased_coin, permuted_block, minimization, urn, simple]
    n: [200, 500]
    theta: 0
    tests: [wald_model, logrank, logrank_bootstrap, logrank_calibrated, score_robust, score_bootstrap, score_calibrated]
    omit: {minimization: [logrank_calibrated, score_calibrated]}
    replicates: 10000
    resamples: 200
  figure1:
    title: Power in Case 1
    cases: [case1]
    designs: [permuted_block, urn, simple]
    n: 500
    theta: {from: 0, to: 0.6, step: 0.05}
    tests: [logrank, logrank_calibrated, score_robust]
    replicates: 2000
  figure2:
    title: Power in Case 2
    cases: [case2]
    designs: [permuted_block, urn, simple]
    n: 500
    theta: {from: 0, to: 0.6, step: 0.05}
    tests: [logrank, logrank_calibrated, score_robust]
    replicates: 2000
  figure3:
    title: Power in Case 3, by the number of groups of the continuous covariate
    cases: [{case3: {K: [8, 4, 2]}}]
    designs: [permuted_block, simple]
    n: 500
    theta: {from: 0, to: 0.6, step: 0.05}
    tests: [logrank, logrank_calibrated, score_robust]
    replicates: 2000
    figure:
      columns: 4
      caption: K is the number of groups. Simple randomization ignores them, so it has one panel.
  figure4:
    title: Power in Case 6
    cases: [case6]
    designs: [permuted_block, urn, simple]
    n: 500
    theta: {from: 0, to: 0.7, step: 0.05}
    tests: [wald_model, logrank, logrank_calibrated, score_calibrated]
    replicates: 2000
    figure:
      xlabel: θ, the treatment effect
      caption: >
        Treatment multiplies the part of the event time that depends on the covariate by exp(θ). Near θ = 0.4,
        the calibrated score test has about 14 points more power than its limit. Under the wrong working model,
        two fifths of the limit's variance comes from one patient in a thousand, whom most trials of 500 lack.

  # The paper prints none of the next three. results/conclusions.md needs them.
  power:
    title: Power at one effect when the working model is right
    cases: [case1, case2, {case3: {K: [8, 4, 2]}}]
    designs: [biased_coin, permuted_block, minimization, urn, simple]
    n: 500
    theta: 0.25
    tests: [wald_model, logrank, logrank_calibrated, score_robust, score_calibrated]
    omit: {minimization: [logrank_calibrated]}
    replicates: 10000
  power_bootstrap:
    title: Power of the bootstrap tests beside the calibrated ones
    cases: [case1, case2, case3]
    designs: [permuted_block, urn]
    n: 500
    theta: 0.25
    tests: [logrank_bootstrap, logrank_calibrated, score_bootstrap, score_calibrated]
    replicates: 1000
    resamples: 200
  minimization:
    title: Type I error of the calibrated tests under minimization with a wrong model
    cases: [case4, case5, case6]
    designs: [minimization]
    n: [200, 500]
    theta: 0
    tests: [logrank_calibrated, score_calibrated]
    replicates: 10000

# The variance of treated minus control in each stratum of these covariates.
imbalance:
  title: Variance of the imbalance within strata under minimization
  covariates:
    z1: bernoulli(0.5)
    z2: bernoulli(0.3)
  design: minimization
  n: [400, 800, 1200, 1600, 2000]
  replicates: 10000
