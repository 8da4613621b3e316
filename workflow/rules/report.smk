rule render:
    """Write a study's table, its limits and its figure."""
    input:
        task=".snakemake/carsurv/tasks/render/{study}.json",
        others=plan.lookup("render", "inputs"),
    output:
        multiext("results/{study}/table", ".md", ".tex"),
        multiext("results/theory/{study}", ".md", ".csv"),
        multiext("figures/{study}", ".pdf", ".png"),
    log:
        "logs/render/{study}.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("render", "megabytes"),
        runtime=plan.lookup("render", "minutes"),
    params:
        worker=WORKER,
    message:
        "Drawing the table and figure of {wildcards.study}"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule render_imbalance:
    """Write the table of imbalances."""
    input:
        task=".snakemake/carsurv/tasks/render_imbalance/all.json",
        others=plan.lookup("render_imbalance", "inputs"),
    output:
        multiext("results/imbalance/table", ".md", ".tex"),
    log:
        "logs/render_imbalance.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("render_imbalance", "megabytes"),
        runtime=plan.lookup("render_imbalance", "minutes"),
    params:
        worker=WORKER,
    message:
        "Drawing the table of imbalances"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule compare_with_paper:
    """Set the paper's printed numbers beside ours."""
    input:
        task=".snakemake/carsurv/tasks/compare_with_paper/all.json",
        others=plan.lookup("compare_with_paper", "inputs"),
    output:
        "results/reproduction.md",
    log:
        "logs/compare_with_paper.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("compare_with_paper", "megabytes"),
        runtime=plan.lookup("compare_with_paper", "minutes"),
    params:
        worker=WORKER,
    message:
        "Comparing with the paper's tables"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule check_conclusions:
    """Give each of the paper's conclusions a verdict."""
    input:
        task=".snakemake/carsurv/tasks/check_conclusions/all.json",
        others=plan.lookup("check_conclusions", "inputs"),
    output:
        "results/conclusions.md",
    log:
        "logs/check_conclusions.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("check_conclusions", "megabytes"),
        runtime=plan.lookup("check_conclusions", "minutes"),
    params:
        worker=WORKER,
    message:
        "Checking the paper's conclusions"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"


rule write_page:
    """Gather everything in one page."""
    input:
        task=".snakemake/carsurv/tasks/write_page/all.json",
        others=plan.lookup("write_page", "inputs"),
    output:
        "results/report.html",
    log:
        "logs/write_page.log",
    threads: 1
    resources:
        mem_mb=plan.lookup("write_page", "megabytes"),
        runtime=plan.lookup("write_page", "minutes"),
    params:
        worker=WORKER,
    message:
        "Writing results/report.html"
    shell:
        "exec {params.worker:q} {input.task:q} 2> {log:q}"
