from carsurv.simulation.engine.cost import seconds_for_balance


rule simulate:
    """Write the statistics of some replicates of some cells, which the planner packed as a job.

    It has no `settings` and so no receipt, since a replicate file holds its own checksum.
    """
    input:
        job=ancient(".snakemake/carsurv/jobs/{study}/{key}.json"),
    output:
        replicates="results/replicates/{study}/{key}.parquet",
    priority: 2
    resources:
        **needs(
            lambda w: plan.simulation_job(w.study, w.key).seconds,
            megabytes=lambda w: plan.simulation_job(w.study, w.key).megabytes,
            spare_minutes=10,
        ),
    params:
        about=lambda w: plan.simulation_job(w.study, w.key).about,
    message:
        "Simulating {wildcards.study}: {params.about}"
    run:
        step("simulation.simulate", params, log)


rule estimate_theory:
    """Estimate a scenario's limits from one very large sample."""
    output:
        components="results/replicates/theory/{key}.json",
    priority: 1
    resources:
        **needs(lambda w: plan.large_sample_seconds(w.key)),
    params:
        settings=lambda w: slices.of_large_sample(plan, w.key),
        case=lambda w: plan.large_samples[w.key].scenario.name,
    message:
        "Estimating the limits of {params.case}"
    run:
        step("simulation.estimate_theory", params, log)


rule estimate_truth:
    """Estimate a scenario's true effects from one very large sample."""
    output:
        truths="results/replicates/theory/truths/{key}.json",
    priority: 1
    resources:
        **needs(lambda w: plan.truth_samples[w.key].seconds),
    params:
        settings=lambda w: slices.of_truth_sample(plan, w.key),
        case=lambda w: plan.truth_samples[w.key].scenario.name,
    message:
        "Estimating the true effects in {params.case}"
    run:
        step("simulation.estimate_truth", params, log)


rule simulate_balance:
    """Assign the replicates' patients again, for each design's imbalances and predictability."""
    output:
        balance="results/{study}/balance.csv",
    resources:
        **needs(lambda w: seconds_for_balance(plan.file, w.study)),
    params:
        settings=lambda w: slices.of_balance(plan, w.study),
    message:
        "Measuring the balance of {wildcards.study}"
    run:
        step("simulation.simulate_balance", params, log)


rule simulate_imbalance:
    """Estimate the variance of each stratum's imbalance."""
    output:
        summary="results/imbalance/summary.csv",
        source="results/imbalance/source.json",
    resources:
        **needs(lambda w: plan.imbalance_seconds),
    params:
        settings=lambda w: slices.of_imbalance(plan),
    message:
        "Simulating imbalances"
    run:
        step("simulation.simulate_imbalance", params, log)
