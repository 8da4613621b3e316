rule simulate:
    """Write the statistics of some replicates of some cells, which the plan packed as one job.

    A replicate file lists what it holds and has its own checksum, so only a missing one is made.
    """
    input:
        settings=lambda w: simulation_file(w.study, w.key),
    output:
        replicates="results/replicates/{study}/{key}.parquet",
    log:
        "logs/simulate/{study}/{key}.log",
    priority: 2
    resources:
        mem_mb=lambda w: plan.simulation_job(w.study, w.key).megabytes,
        runtime=lambda w: minutes_for(plan.simulation_job(w.study, w.key).seconds, 10),
    params:
        cells=lambda w: plan.simulation_job(w.study, w.key).description,
    message:
        "Simulating {wildcards.study}: {params.cells}"
    run:
        run_step("simulate", input, output, log)


rule estimate_theory:
    """Estimate a scenario's limits from one very large sample."""
    input:
        settings=lambda w: settings_file(rules.estimate_theory, w, plan.theory_settings(w.key)),
    output:
        components="results/replicates/theory/{key}.json",
    log:
        "logs/estimate_theory/{key}.log",
    priority: 1
    resources:
        mem_mb=2000,
        runtime=lambda w: minutes_for(plan.theory_samples[w.key].seconds),
    params:
        case=lambda w: plan.theory_samples[w.key].scenario.name,
    message:
        "Estimating the limits of {params.case}"
    run:
        run_step("estimate_theory", input, output, log)


rule estimate_truth:
    """Estimate a scenario's true effects from one very large sample."""
    input:
        settings=lambda w: settings_file(rules.estimate_truth, w, plan.truth_settings(w.key)),
    output:
        truths="results/replicates/theory/truths/{key}.json",
    log:
        "logs/estimate_truth/{key}.log",
    priority: 1
    resources:
        mem_mb=2000,
        runtime=lambda w: minutes_for(plan.truth_samples[w.key].seconds),
    params:
        case=lambda w: plan.truth_samples[w.key].scenario.name,
    message:
        "Estimating the true effects in {params.case}"
    run:
        run_step("estimate_truth", input, output, log)


rule simulate_balance:
    """Assign the replicates' patients again, for each design's imbalances and predictability."""
    input:
        settings=lambda w: settings_file(
            rules.simulate_balance, w, plan.detail_settings(w.study, "balance")
        ),
    output:
        balance="results/{study}/balance.csv",
    log:
        "logs/simulate_balance/{study}.log",
    resources:
        mem_mb=2000,
        runtime=lambda w: minutes_for(seconds_for_balance(plan.file, w.study)),
    message:
        "Measuring the balance of {wildcards.study}"
    run:
        run_step("simulate_balance", input, output, log)


rule simulate_imbalance:
    """Estimate the variance of each stratum's imbalance."""
    input:
        settings=lambda w: settings_file(rules.simulate_imbalance, w, plan.imbalance_settings()),
    output:
        summary="results/imbalance/summary.csv",
        source="results/imbalance/source.json",
    log:
        "logs/simulate_imbalance.log",
    resources:
        mem_mb=2000,
        runtime=minutes_for(seconds_for_imbalance(plan.file)),
    message:
        "Simulating imbalances"
    run:
        run_step("simulate_imbalance", input, output, log)
