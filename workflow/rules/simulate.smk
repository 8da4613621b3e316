# Each job reads one task, a JSON file with its slice of the study; see carsurv.pipeline.plan.


wildcard_constraints:
    study=r"(?!(?:imbalance|theory|replicates)[/.])[A-Za-z0-9_-]+",
    key=r"[0-9a-f]{16}",


rule compile:
    """Compile the kernels once, before the workers start."""
    input:
        task=".snakemake/carsurv/tasks/compile/{key}.json",
    output:
        ".snakemake/carsurv/compiled/{key}",
    log:
        "logs/compile/{key}.log",
    priority: 3
    threads: 1
    resources:
        mem_mb=plan.lookup("compile", "megabytes"),
        runtime=plan.lookup("compile", "minutes"),
    params:
        worker=WORKER,
    message:
        "Compiling kernels"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule simulate:
    """Write the statistics of some replicates of some cells."""
    input:
        task=".snakemake/carsurv/tasks/simulate/{study}/{key}.json",
        others=plan.lookup("simulate", "inputs"),
    output:
        "results/replicates/{study}/{key}.parquet",
    log:
        "logs/simulate/{study}/{key}.log",
    priority: 2
    threads: 1
    resources:
        mem_mb=plan.lookup("simulate", "megabytes"),
        runtime=plan.lookup("simulate", "minutes"),
    params:
        about=plan.lookup("simulate", "about"),
        worker=WORKER,
    message:
        "Simulating {wildcards.study}: {params.about}"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule estimate_theory:
    """Estimate a scenario's limits from one very large sample."""
    input:
        task=".snakemake/carsurv/tasks/estimate_theory/{key}.json",
        others=plan.lookup("estimate_theory", "inputs"),
    output:
        "results/replicates/theory/{key}.json",
    log:
        "logs/estimate_theory/{key}.log",
    priority: 1
    threads: 1
    resources:
        mem_mb=plan.lookup("estimate_theory", "megabytes"),
        runtime=plan.lookup("estimate_theory", "minutes"),
    params:
        about=plan.lookup("estimate_theory", "about"),
        worker=WORKER,
    message:
        "Estimating the limits of {params.about}"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule simulate_imbalance:
    """Estimate the variance of each stratum's imbalance."""
    input:
        task=".snakemake/carsurv/tasks/simulate_imbalance/all.json",
    output:
        "results/imbalance/summary.csv",
    log:
        "logs/simulate_imbalance.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("simulate_imbalance", "megabytes"),
        runtime=plan.lookup("simulate_imbalance", "minutes"),
    params:
        worker=WORKER,
    message:
        "Simulating imbalances"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule summarize:
    """Count rejections and failures."""
    input:
        task=".snakemake/carsurv/tasks/summarize/{study}.json",
        others=plan.lookup("summarize", "inputs"),
    output:
        "results/{study}/summary.csv",
        "results/replicates/{study}/index.json",
    log:
        "logs/summarize/{study}.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("summarize", "megabytes"),
        runtime=plan.lookup("summarize", "minutes"),
    params:
        worker=WORKER,
    message:
        "Summarizing {wildcards.study}"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"
