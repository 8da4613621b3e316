# yaml-language-server: $schema=../study.schema.json
#
# The simulation study of Dominic Magirr and José L. Jiménez, "Stratified modestly-weighted log-rank
# tests in settings with an anticipated delayed separation of survival curves" (Biometrical Journal,
# 2023). The scenarios are theirs: github.com/dominicmagirr/stratified_weighted_log_rank_test.
#
# Their two strata have exactly 86 patients in each arm. Here a coin gives each patient a stratum,
# and blocks of two balance the arms within it.
title: Stratified modestly weighted tests, after Magirr and Jiménez
seed: 1
alpha: 0.025
alternative: less
theory_patients: 0

# In each stratum, controls are exponential with the `median`, in months. The hazard ratio is `early`
# until `change` and `late` after it. The scenarios fix the effect, so there is no theta.
cases:
  s1a:
    covariates: {second: bernoulli(0.5), median: 8, early: 2/3, late: 2/3, change: 6}
    event_time: &event >
      piecewise_exponential(
        rates=[log(2)/median * early**treated, log(2)/median * late**treated], breaks=[change])
    entry_time: &entry uniform(0, 9)
    analysis: &cut {time: 24}
    strata: second
  s1b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: 2/3, late: 2/3, change: 6}}
  s1c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: 2/3, late: 2/3, change: 6}}
  s2a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: "where(second, 0.75, 0.6)", late: "where(second, 0.75, 0.6)", change: 6}}
  s2b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: "where(second, 0.75, 0.6)", late: "where(second, 0.75, 0.6)", change: 6}}
  s2c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: "where(second, 0.75, 0.6)", late: "where(second, 0.75, 0.6)", change: 6}}
  s3a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: "where(second, 0.6, 0.75)", late: "where(second, 0.6, 0.75)", change: 6}}
  s3b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: "where(second, 0.6, 0.75)", late: "where(second, 0.6, 0.75)", change: 6}}
  s3c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: "where(second, 0.6, 0.75)", late: "where(second, 0.6, 0.75)", change: 6}}
  s4a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: 1, late: 0.5, change: 6}}
  s4b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: 1, late: "where(second, 0.5, 0.4)", change: 6}}
  s4c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: 1, late: "where(second, 0.5, 0.2)", change: 6}}
  s5a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: 1, late: "where(second, 0.7, 0.3)", change: 6}}
  s5b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: 1, late: "where(second, 0.7, 0.3)", change: 6}}
  s5c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: 1, late: "where(second, 0.8, 0.1)", change: 6}}
  s6a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: 1, late: "where(second, 0.3, 0.7)", change: 6}}
  s6b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: 1, late: "where(second, 0.3, 0.7)", change: 6}}
  s6c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: 1, late: "where(second, 0.3, 0.7)", change: 6}}
  s7a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: 1, late: 1, change: 6}}
  s7b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: 1, late: 1, change: 6}}
  s7c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: 1, late: 1, change: 6}}
  s8a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: "where(second, 1.5, 2/3)", late: "where(second, 2.2, 0.72)", change: 11}}
  s8b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: "where(second, 1.5, 2/3)", late: "where(second, 1.5, 2/3)", change: 11}}
  s8c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: "where(second, 2.1, 2/3)", late: "where(second, 1.2, 0.3)", change: "where(second, 8, 6)"}}
  s9a: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: 8, early: "where(second, 0.5, 1.8)", late: "where(second, 0.8, 2)", change: 9}}
  s9b: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 10, 6)", early: "where(second, 0.65, 1.5)", late: "where(second, 0.95, 2.4)", change: 11}}
  s9c: {event_time: *event, entry_time: *entry, analysis: *cut, strata: second, covariates:
    {second: bernoulli(0.5), median: "where(second, 15, 3)", early: "where(second, 0.675, 1.4)", late: "where(second, 1.075, 2)", change: 6}}

designs:
  pairs: {method: permuted_block, block_size: 2, label: Blocks of two}

tests:
  modest: {method: modest, t_star: 12, label: Modest}
  modest_stratified: {method: modest, t_star: 12, stratified: true, label: Stratified modest}

studies:
  magirr_jimenez:
    title: Rejections in the scenarios of Magirr and Jiménez
    cases: [s1a, s1b, s1c, s2a, s2b, s2c, s3a, s3b, s3c, s4a, s4b, s4c, s5a, s5b, s5c,
            s6a, s6b, s6c, s7a, s7b, s7c, s8a, s8b, s8c, s9a, s9b, s9c]
    designs: pairs
    n: 344
    tests: [logrank, logrank_stratified, modest, modest_stratified]
    replicates: 10000
