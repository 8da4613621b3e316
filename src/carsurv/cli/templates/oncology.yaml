# yaml-language-server: $schema=study.schema.json
#
# A 2:1 trial of progression-free and overall survival, with a delayed effect. Times are in months.
#
#   carsurv check study.yaml           # mistakes, and looks that are out of reach
#   carsurv run study.yaml --out .     # then open results/report.html
#   carsurv size study.yaml --hypothesis os --power 0.8    # or --hypothesis all, or any
#
# To take one of its trials through the analysis that a real one would get:
#
#   carsurv replay study.yaml --hazard-ratio 0.55 --out trial.csv --save-plan plan.yaml
#   carsurv analyze trial.csv --plan plan.yaml --report trial.html
title: Progression-free and overall survival
seed: 1 # Every random number follows from this.
alpha: 0.025 # For all the hypotheses together.
alternative: less # One-sided, for fewer events on treatment.

cases:
  oncology:
    label: Advanced disease
    parameters:
      delay: 2 # Months before the treatment slows progression. A list compares several.
    covariates:
      region: categorical([0.4, 0.35, 0.25]) # Levels 1, 2 and 3.
      frail: bernoulli(0.4)
      liver: bernoulli(0.3)
      risk: 1.8**frail * 1.6**liver # It multiplies every hazard.
    accrual: {rates: [15, 30], breaks: [6]} # Patients per month: 15 up to month 6, and then 30.
    # An illness–death model. exp(theta) is the study's hazard ratio: that of progression after the
    # delay, given the covariates. A quarter of that effect carries over to death after progression.
    times:
      progression: piecewise_exponential([0.07*risk, 0.07*risk * exp(theta*treated)], [delay])
      early_death: exponential(rate=0.008*risk)
      late_death: progression + exponential(rate=0.06*risk * exp(theta/4*treated))
    endpoints:
      pfs:
        label: progression-free survival
        event_time: min(progression, early_death)
      os:
        label: overall survival
        event_time: where(early_death < progression, early_death, late_death)
    censoring_time: exponential(rate=-log(1 - 0.05)/12) # 5% leave in a year, from both endpoints.
    # The looks. Each waits for the events that it names, but not past its `time`.
    analysis:
      - {events: {pfs: 260}}
      - {events: {pfs: 380}}
      - {events: {os: 360}, time: 60}
    strata: [region, frail, liver] # What the design balances.

designs:
  minimization: {method: minimization, p: 0.8, allocation: "2:1"} # Treated to control.

tests:
  primary: {method: logrank, flexible: true, label: flexible log-rank}
  weighted: {method: modest, t_star: 6, flexible: true, label: modestly weighted log-rank}
  usual: {method: logrank, label: usual log-rank}

studies:
  plan:
    title: Operating characteristics
    cases: oncology
    designs: minimization
    n: 540
    hazard_ratio: [0.55, 1] # At 1, the chance of any rejection is the type I error.
    tests: [primary, weighted, usual] # Each runs the whole graph.
    # A hypothesis starts with its weight's share of alpha, and passes that on once it is rejected.
    # It may also have its own `test`, `spending`, `futility`, or a `where` such as liver == 0.
    # Changing the weights, what is passed, the looks or the spending simulates nothing.
    hypotheses:
      pfs: {endpoint: pfs, weight: 0.2, looks: [1, 2], passes: {os: 1}}
      os: {endpoint: os, weight: 0.8, passes: {pfs: 1}}
    spending: obrien_fleming
    replicates: 2000 # For a protocol, use 10,000 or more.
