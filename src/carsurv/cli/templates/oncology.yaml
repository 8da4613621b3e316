# yaml-language-server: $schema=study.schema.json
#
# A 2:1 trial of progression-free and overall survival, with a delayed effect. Times are in months.
#
#   carsurv check study.yaml           # mistakes, and looks that are out of reach
#   carsurv run study.yaml --out .     # then open results/report.html
#   carsurv size study.yaml --scenario planned --hypothesis os --report size.docx
#
# To take one of its trials through the analysis that a real one would get:
#
#   carsurv replay study.yaml --scenario planned --out trial.csv --save-plan plan.yaml
#   carsurv analyze trial.csv --plan plan.yaml --report trial.html
title: Progression-free and overall survival
seed: 1 # Every random number follows from this.
alpha: 0.025 # For all the hypotheses together.
alternative: less # One-sided, for fewer events on treatment.

cases:
  oncology:
    label: Advanced disease
    # Each scenario gives the hazard ratios of progression and of death.
    scenarios:
      planned: {on_progression: 0.6, on_death: 0.7}
      weaker: {on_progression: 0.7, on_death: 0.8}
      progression_only: {on_progression: 0.6, on_death: 1}
      no_effect: {on_progression: 1, on_death: 1}
    covariates:
      region: categorical([0.4, 0.35, 0.25]) # Levels 1, 2 and 3.
      frailty: bernoulli(0.4)
      liver_metastases: bernoulli(0.3)
      risk: 1.8**frailty * 1.6**liver_metastases # It multiplies a patient's hazards.
      shared: normal(0, 1) # What the two times below have in common.
    accrual: {rates: [15, 30], breaks: [6]} # Patients per month: 15 up to month 6, and then 30.
    # Each curve is that of all the controls together. The quantiles correlate the two times, by
    # 0.6 on the normal scale; for another value r, write normal(r*shared, sqrt(1 - r**2)).
    times:
      progression: >
        survival(median=6, risk=risk, hazard_ratio=on_progression**treated, delay=2,
        quantile=normal_cdf(shared))
      death: >
        survival(at=[12, 24, 36], share=[0.62, 0.41, 0.30], risk=risk, hazard_ratio=on_death**treated,
        quantile=normal_cdf(normal(0.6*shared, 0.8)))
    endpoints:
      pfs: {label: progression-free survival, event_time: "min(progression, death)"}
      os: {label: overall survival, event_time: death}
    censoring_time: survival(at=12, share=0.95) # 95% are still followed after a year.
    # The looks. Each waits for the events that it names.
    analysis:
      - {events: {pfs: 280}}
      - {events: {pfs: 380}}
      - {events: {os: 300}, min_follow_up: 12} # And a year after the last patient's entry.
    strata: [region, frailty, liver_metastases] # What the design balances.

designs:
  minimization: {method: minimization, p: 0.8, allocation: "2:1"} # Treated to control.

tests:
  primary: {method: logrank, flexible: true, label: flexibly adjusted log-rank}
  usual: {method: logrank, label: usual log-rank}
  # For a longer delay, add this to the study's tests too.
  weighted: {method: modest, t_star: 6, flexible: true, label: modestly weighted log-rank}

studies:
  plan:
    title: Operating characteristics
    cases: oncology
    designs: minimization
    n: 500
    tests: [primary, usual] # Each runs the whole graph.
    # A hypothesis starts with its weight's share of alpha, and passes that on once it is rejected.
    # It may also have its own `test`, `spending`, `futility`, or a `where` such as frailty == 0.
    # Changing the weights, what is passed, the looks or the spending simulates nothing.
    hypotheses:
      pfs: {endpoint: pfs, weight: 0.2, looks: [1, 2], passes: {os: 1}}
      os: {endpoint: os, weight: 0.8, passes: {pfs: 1}}
    spending: obrien_fleming
    replicates: 2000 # For a protocol, use 10,000 or more.
