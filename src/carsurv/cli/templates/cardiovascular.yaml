# yaml-language-server: $schema=study.schema.json
#
# An outcomes trial that tests non-inferiority, and then superiority. Times are in months.
#
#   carsurv check study.yaml           # mistakes, and looks that are out of reach
#   carsurv run study.yaml --out .     # then open results/report.html
#   carsurv size study.yaml --hypothesis superiority --hazard-ratio 0.75 --report size.docx
#   carsurv size study.yaml --hypothesis non-inferiority --hazard-ratio 1 --power 0.9
title: A cardiovascular outcomes trial
seed: 1 # Every random number follows from this.
alpha: 0.025 # For both hypotheses together.
alternative: less # One-sided, for fewer events on treatment.

cases:
  outcomes:
    label: Major adverse cardiovascular events
    covariates:
      region: categorical([0.4, 0.35, 0.25]) # Levels 1, 2 and 3.
      prior_cardiovascular_disease: bernoulli(0.6)
      kidney_disease: bernoulli(0.25)
    accrual: {rates: [100, 300], breaks: [6]} # Patients per month: 100 up to month 6, and then 300.
    times:
      stops: survival(at=12, share=0.92) # 8% a year stop their treatment, but are still followed.
    # 97% of all the controls are free of the event after a year, which is a rate of 3% a year.
    # `treated` is 1 or 0, and exp(theta) is the study's hazard ratio, while a patient is treated.
    endpoints:
      mace:
        label: the time to cardiovascular death, myocardial infarction or stroke
        event_time: >
          survival(at=12, share=0.97, risk=2.2**prior_cardiovascular_disease * 1.7**kidney_disease,
          hazard_ratio=exp(theta*treated), until=stops)
    censoring_time: survival(at=12, share=0.99) # 1% a year are lost to follow-up.
    analysis: {events: 570, min_follow_up: 12} # And a year after the last patient's entry.
    strata: [region, prior_cardiovascular_disease, kidney_disease] # What the design balances.

designs:
  blocks: {method: permuted_block, block_size: 4, label: Stratified blocks}

tests:
  primary: {method: logrank, flexible: true, label: flexibly adjusted log-rank}
  at_margin: {method: logrank, flexible: true, margin: 1.3}

studies:
  plan:
    title: Operating characteristics
    cases: outcomes
    designs: blocks
    n: 6000
    # Those who stop dilute the effect. So the hazard ratio that the trial estimates is at the
    # margin of 1.3 when that on treatment is 1.37.
    hazard_ratio: [0.75, 1, 1.37]
    tests: [primary]
    # Superiority is tested only once non-inferiority is shown.
    hypotheses:
      non-inferiority: {test: at_margin, weight: 1, passes: superiority}
      superiority: {}
    replicates: 1000 # For a protocol, use 10,000 or more.
