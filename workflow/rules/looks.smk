# For the studies that have interim analyses.


rule summarize_looks:
    """Give each look its mean bound, and the shares of trials that stop there."""
    input:
        replicates=lambda wildcards: plan.replicate_files(wildcards.study),
        stale=if_stale("summarize_looks"),
    output:
        looks="results/{study}/looks.csv",
        receipt="results/replicates/.receipts/summarize_looks/{study}.json",
    log:
        "logs/summarize_looks/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.summary_minutes(wildcards.study),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Summarizing the looks of {wildcards.study}"
    shell:
        "exec {params.worker:q} simulation.summarize_looks --replicates {input.replicates:q}"
        " --looks {output.looks:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule render_looks:
    """Write the table and the figure of a study's looks."""
    input:
        looks=rules.summarize_looks.output.looks,
        stale=if_stale("render_looks"),
    output:
        markdown="results/{study}/looks.md",
        latex="results/{study}/looks.tex",
        figure=multiext("figures/{study}.looks", ".pdf", ".png"),
        pages="results/replicates/.pages/{study}.looks.json",
        receipt="results/replicates/.receipts/render_looks/{study}.json",
    log:
        "logs/render_looks/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Drawing the looks of {wildcards.study}"
    shell:
        "exec {params.worker:q} report.render_looks --looks {input.looks:q}"
        " --tables {output.markdown:q} {output.latex:q} --figure {output.figure:q} {output.pages:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"
