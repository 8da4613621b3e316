# yaml-language-server: $schema=study.schema.json
#
# Tests that the paper does not have, beside its own. Run it with
#   snakemake --cores N --config study=config/beyond.yaml
include: {file: config.yaml, only: [cases, designs]}
title: Valid tests under every design
seed: 2020

designs:
  blocks_2to1: {method: permuted_block, allocation: 2/3, block_size: 6, label: "Permuted block, 2:1"}
  minimization_2to1: {method: minimization, allocation: 2/3, p: 2/3, label: "Minimization, 2:1"}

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
    tests: [logrank, logrank_design, logrank_rerandomization, logrank_stratified, logrank_adjusted, score_design]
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
      - score_robust
      - score_calibrated
      - score_design
      - score_rerandomization
    replicates: 10000
    resamples: 199
