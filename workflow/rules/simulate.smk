rule simulate:
    """Write the statistics of some replicates of some cells, which the planner packed as a job."""
    input:
        job=ancient(".snakemake/carsurv/jobs/{study}/{key}.json"),
    output:
        "results/replicates/{study}/{key}.parquet",
    log:
        "logs/simulate/{study}/{key}.log",
    priority: 2
    threads: 1
    resources:
        mem_mb=lambda wildcards: simulation_job(wildcards).megabytes,
        runtime=lambda wildcards: simulation_job(wildcards).minutes,
    params:
        worker=WORKER,
        about=lambda wildcards: simulation_job(wildcards).about,
    message:
        "Simulating {wildcards.study}: {params.about}"
    shell:
        "exec {params.worker:q} simulation.simulate --job {input.job:q} --replicates {output:q}"
        " --log {log:q} < /dev/null"


rule summarize:
    """Count rejections and failures, and compare the powers."""
    input:
        replicates=lambda wildcards: plan.replicate_files(wildcards.study),
        stale=if_stale("summarize"),
    output:
        summary="results/{study}/summary.csv",
        differences="results/{study}/differences.csv",
        source="results/{study}/source.json",
        listing="results/replicates/{study}/index.json",
        receipt="results/replicates/.receipts/summarize/{study}.json",
    log:
        "logs/summarize/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.summary_minutes(wildcards.study),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_summary(plan, wildcards.study),
    message:
        "Summarizing {wildcards.study}"
    shell:
        "exec {params.worker:q} simulation.summarize --replicates {input.replicates:q}"
        " --summary {output.summary:q} --differences {output.differences:q}"
        " --source {output.source:q} --index {output.listing:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule estimate_theory:
    """Estimate a scenario's limits from one very large sample."""
    input:
        stale=if_stale("estimate_theory"),
    output:
        components="results/replicates/theory/{key}.json",
        receipt="results/replicates/.receipts/estimate_theory/{key}.json",
    log:
        "logs/estimate_theory/{key}.log",
    priority: 1
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_large_sample(plan, wildcards.key),
        case=lambda wildcards: plan.large_samples[wildcards.key].scenario.name,
    message:
        "Estimating the limits of {params.case}"
    shell:
        "exec {params.worker:q} simulation.estimate_theory --components {output.components:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule simulate_imbalance:
    """Estimate the variance of each stratum's imbalance."""
    input:
        stale=if_stale("simulate_imbalance"),
    output:
        summary="results/imbalance/summary.csv",
        source="results/imbalance/source.json",
        receipt="results/replicates/.receipts/simulate_imbalance.json",
    log:
        "logs/simulate_imbalance.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.imbalance_minutes,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_imbalance(plan),
    message:
        "Simulating imbalances"
    shell:
        "exec {params.worker:q} simulation.simulate_imbalance --summary {output.summary:q}"
        " --source {output.source:q} --receipt {output.receipt:q} --log {log:q}"
        " <<< {params.settings:q}"
