# yaml-language-server: $schema=../study.schema.json
#
# A 2:1 trial, minimized over 40 centres and two prognostic factors, and cut at 280 deaths.
title: A 2:1 oncology trial
seed: 1
alpha: 0.025
alternative: less # Fewer deaths on treatment.

cases:
  oncology:
    label: Overall survival
    covariates:
      centre: ceil(40 * uniform(0, 1)**2) # A few large centres and many small ones.
      ecog: bernoulli(0.4)
      liver: bernoulli(0.2 + 0.2*ecog) # Correlated with performance status.
    entry_time: 24 * sqrt(uniform(0, 1)) # Recruitment gathers pace over 24 months.
    event_time: weibull(shape=1.2, scale=22 * exp(-(theta*treated + 0.7*ecog + 0.8*liver) / 1.2))
    censoring_time: exponential(mean=200) # Dropout.
    analysis: {events: 280}
    strata: [centre, ecog, liver]
    working_model: [ecog, liver]

designs:
  minimization: {method: minimization, allocation: 2/3, p: 0.85, label: Minimization}
  simple: {method: simple, allocation: 2/3, label: Simple}

studies:
  oncology:
    title: Power by log hazard ratio
    cases: oncology
    designs: [minimization, simple]
    n: 420
    theta: {from: -0.5, to: 0, step: 0.1}
    # Minimization has no ν, so these tests re-run the design.
    tests: [logrank, logrank_design, logrank_rerandomization, score_design]
    replicates: 1000
    resamples: 199
