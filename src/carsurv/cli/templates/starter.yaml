# yaml-language-server: $schema=study.schema.json
#
# A two-arm trial of overall survival. Times are in months.
#
#   carsurv check study.yaml                        # find mistakes, and see the run time
#   carsurv run study.yaml --out .                  # then open results/report.html
#   carsurv size study.yaml --report size.docx      # the patients for 80% power, for the protocol
title: My trial
seed: 1 # Every random number follows from this.
alpha: 0.025
alternative: less # One-sided, for fewer deaths on treatment.

cases:
  survival:
    label: Overall survival
    covariates:
      advanced: bernoulli(0.4) # 40% have advanced disease.
      frail: bernoulli(0.3)
      # The median on control: 24 months, halved by either factor.
      median: 24 / 2**advanced / 2**frail
    accrual: 20 # Patients a month.
    # Treatment multiplies the hazard by the study's hazard ratio, which is exp(theta).
    event_time: exponential(rate=log(2)/median * exp(theta*treated))
    censoring_time: exponential(rate=-log(1 - 0.05)/12) # 5% drop out in a year.
    analysis: {events: 280} # The data are analysed at this number of deaths.
    strata: [advanced, frail] # The factors that the randomization balances.

# Other methods: minimization, biased_coin, urn, big_stick, hu_hu, simple.
designs:
  blocks: {method: permuted_block, block_size: 4, label: Stratified blocks}

tests:
  flexible: {method: logrank, flexible: true, label: flexible log-rank} # It allows for the factors.

studies:
  power:
    title: Power and type I error
    cases: survival
    designs: blocks
    n: 400
    hazard_ratio: [0.7, 1] # At 1 the rate is the type I error.
    tests: [flexible, logrank] # The second is the usual log-rank test.
    replicates: 2000 # For a protocol, use 10,000 or more.
