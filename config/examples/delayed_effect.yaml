# yaml-language-server: $schema=../study.schema.json
#
# A treatment that starts to work after a delay, with a cured group and visits every six weeks.
title: A delayed effect
seed: 1

cases:
  delayed:
    label: Delayed effect
    parameters: {delay: [0, 3, 6]} # In months. Each value is a scenario.
    covariates:
      risk: bernoulli(0.5)
      cured: bernoulli(0.15 - 0.1*risk)
      hazard: log(2)/12 * exp(1.2*risk)
    # A cured patient's time is infinite. Other times are rounded up to the next visit.
    event_time: >
      where(cured, inf,
            1.5 * ceil(piecewise_exponential(rates=[hazard, hazard*exp(theta*treated)], breaks=[delay]) / 1.5))
    censoring_time: uniform(18, 36)
    strata: [risk]
    working_model: [risk]

designs:
  blocks: {method: permuted_block, block_size: [4, 6], label: Permuted blocks}

tests:
  modest: {method: modest, t_star: 12, variance: design, label: Modestly weighted}
  maxcombo: {method: maxcombo, variance: design, label: MaxCombo}

studies:
  delayed:
    title: Power by size, for a hazard ratio of 0.6 after the delay
    cases: delayed
    designs: blocks
    n: {from: 200, to: 1000, step: 200}
    theta: -0.51
    tests: [logrank, logrank_calibrated, score_calibrated, modest, maxcombo]
    replicates: 2000
