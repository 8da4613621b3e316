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
      advanced_disease: bernoulli(0.4) # 40% of the patients have it.
      frailty: bernoulli(0.3)
    accrual: 20 # Patients a month.
    # The median is that of all the controls together, and either factor doubles a patient's hazard.
    # `treated` is 1 or 0, and exp(theta) is the study's hazard ratio.
    event_time: survival(median=15, risk=2**advanced_disease * 2**frailty, hazard_ratio=exp(theta*treated))
    censoring_time: survival(at=12, share=0.95) # 95% are still followed after a year.
    analysis: {events: 280} # The data are analysed at this number of deaths.
    strata: [advanced_disease, frailty] # The factors that the randomization balances.

# Other methods: minimization, biased_coin, urn, big_stick, hu_hu, simple.
designs:
  blocks: {method: permuted_block, block_size: 4, label: Stratified blocks}

tests: # This one allows for the factors, and so for the randomization.
  flexible: {method: logrank, flexible: true, label: flexibly adjusted log-rank}

studies:
  power:
    title: Power and type I error
    cases: survival
    designs: blocks
    n: 400
    hazard_ratio: [0.7, 1] # At 1 the rate is the type I error.
    tests: [flexible, logrank] # The second is the usual log-rank test.
    replicates: 2000 # For a protocol, use 10,000 or more.
