# For the studies that have `estimates: true`.


rule estimate_truth:
    """Estimate a scenario's true effects from one very large sample."""
    input:
        stale=if_stale("estimate_truth"),
    output:
        truths="results/replicates/theory/truths/{key}.json",
        receipt="results/replicates/.receipts/estimate_truth/{key}.json",
    log:
        "logs/estimate_truth/{key}.log",
    priority: 1
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.truth_minutes(wildcards.key),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_truth_sample(plan, wildcards.key),
        case=lambda wildcards: plan.truth_samples[wildcards.key].scenario.name,
    message:
        "Estimating the true effects in {params.case}"
    shell:
        "exec {params.worker:q} simulation.estimate_truth --truths {output.truths:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule summarize_estimates:
    """Set the replicates' estimates and intervals against the true effects."""
    input:
        replicates=lambda wildcards: plan.replicate_files(wildcards.study),
        truths=lambda wildcards: expand(
            rules.estimate_truth.output.truths, key=plan.truth_keys(wildcards.study)
        ),
        stale=if_stale("summarize_estimates"),
    output:
        estimates="results/{study}/estimates.csv",
        receipt="results/replicates/.receipts/summarize_estimates/{study}.json",
    log:
        "logs/summarize_estimates/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.summary_minutes(wildcards.study),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Summarizing the estimates of {wildcards.study}"
    shell:
        "exec {params.worker:q} simulation.summarize_estimates --replicates {input.replicates:q}"
        " --truths {input.truths:q} --estimates {output.estimates:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule render_estimates:
    """Write the table and the figure of a study's estimates."""
    input:
        estimates=rules.summarize_estimates.output.estimates,
        stale=if_stale("render_estimates"),
    output:
        markdown="results/{study}/estimates.md",
        latex="results/{study}/estimates.tex",
        figure=multiext("figures/{study}.estimates", ".pdf", ".png"),
        pages="results/replicates/.pages/{study}.estimates.json",
        receipt="results/replicates/.receipts/render_estimates/{study}.json",
    log:
        "logs/render_estimates/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Drawing the estimates of {wildcards.study}"
    shell:
        "exec {params.worker:q} report.render_estimates --estimates {input.estimates:q}"
        " --tables {output.markdown:q} {output.latex:q} --figure {output.figure:q} {output.pages:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"
