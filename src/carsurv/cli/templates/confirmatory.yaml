# yaml-language-server: $schema=study.schema.json
#
# A phase III trial with two interim analyses. Times are in months.
#
#   carsurv check study.yaml                                 # mistakes, and looks that are out of reach
#   carsurv run study.yaml --out .                           # then open results/report.html
#   carsurv size study.yaml --hazard-ratio 0.7 --power 0.9   # or add --solve events, or follow-up
title: A phase III trial
seed: 1 # Every random number follows from this.
alpha: 0.025
alternative: less # One-sided, for fewer events on treatment.

cases:
  survival:
    label: Overall survival
    parameters:
      delay: 0 # Months before the treatment acts. A list, such as [0, 4], compares several.
    covariates:
      region: categorical([0.4, 0.35, 0.25]) # Levels 1, 2 and 3.
      stage: categorical([0.5, 0.3, 0.2])
      frail: bernoulli(0.3)
    # Patients per month: 10 up to month 6, then 20 up to month 12, then 35 until all have entered.
    accrual: {rates: [10, 20, 35], breaks: [6, 12]}
    # The median is that of all the controls together. A patient's hazard rises by 1.6 a stage, and
    # doubles if they are frail. `treated` is 1 or 0, and exp(theta) is the study's hazard ratio.
    event_time: >
      survival(median=12, risk=1.6**stage * 2**frail, hazard_ratio=exp(theta*treated), delay=delay)
    censoring_time: survival(at=12, share=0.95) # 95% are still followed after a year.
    # The looks, by their events. `time: [18, 27, 36]` sets them by date instead.
    analysis: {events: [160, 280, 400]}
    strata: [region, stage, frail] # What the design balances.

# Other methods: permuted_block, biased_coin, urn, big_stick, hu_hu, simple.
designs:
  minimization: {method: minimization, p: 0.8, allocation: "1:1"} # Treated to control.
  # For three arms, write `ratio: [1, 1, 1]` in place of `allocation`; a case may then use `arm`.

# `flexible` takes out what the design's factors and any `working_model` predict, and so allows for
# the randomization. `variance: design` does only the latter. For non-inferiority, add `margin: 1.3`.
tests:
  primary: {method: logrank, flexible: true, label: flexibly adjusted log-rank}
  by_design: {method: logrank, variance: design, label: design-calibrated log-rank}
  usual: {method: logrank, label: usual log-rank}
  stratified: {method: logrank, stratified: [stage, frail], label: stratified log-rank}
  # For a delayed effect, add this to the study's tests too.
  weighted: {method: modest, t_star: 12, flexible: true, label: modestly weighted log-rank}

studies:
  plan:
    title: Operating characteristics
    cases: survival
    designs: minimization
    n: 600
    hazard_ratio: [0.7, 0.8, 1] # At 1 the rate is the type I error.
    tests: [primary, by_design, usual, stratified]
    # Changing these two simulates nothing.
    spending: obrien_fleming # Or pocock, or {method: hwang_shih_decani, gamma: -4}.
    futility: {hazard_ratio: [1.1, 1]} # Stop if the estimate is above this; or {z: [...]}.
    # balance: true # Also how well the design balances, and how easily it is foreseen.
    replicates: 2000 # For a protocol, use 10,000 or more.
    resamples: 199 # Reruns of the design in each trial.
