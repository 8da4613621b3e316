# The results that only some studies have: comparisons, looks, estimates and balance.


rule summarize_detail:
    """Count each arm's rejections, or give each look its mean bound and the trials that stop."""
    input:
        replicates=lambda wildcards: plan.replicate_files(wildcards.study),
        stale=if_stale("summarize_detail"),
    output:
        rows="results/{study}/{detail}.csv",
        receipt="results/replicates/.receipts/summarize_{detail}/{study}.json",
    log:
        "logs/summarize_{detail}/{study}.log",
    wildcard_constraints:
        detail="comparisons|looks",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.summary_minutes(wildcards.study),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Summarizing the {wildcards.detail} of {wildcards.study}"
    shell:
        "exec {params.worker:q} simulation.summarize_detail --replicates {input.replicates:q}"
        " --rows {output.rows:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule simulate_balance:
    """Assign the replicates' patients again, for each design's imbalances and predictability."""
    input:
        stale=if_stale("simulate_balance"),
    output:
        balance="results/{study}/balance.csv",
        receipt="results/replicates/.receipts/simulate_balance/{study}.json",
    log:
        "logs/simulate_balance/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=lambda wildcards: plan.balance_minutes(wildcards.study),
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_balance(plan, wildcards.study),
    message:
        "Measuring the balance of {wildcards.study}"
    shell:
        "exec {params.worker:q} simulation.simulate_balance --balance {output.balance:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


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


rule render_detail:
    """Write the table and the figure of one of those results."""
    input:
        summary=rules.summarize.output.summary,
        rows="results/{study}/{detail}.csv",
        stale=if_stale("render_detail"),
    output:
        markdown="results/{study}/{detail}.md",
        latex="results/{study}/{detail}.tex",
        figure=multiext("figures/{study}.{detail}", ".pdf", ".png"),
        pages="results/replicates/.pages/{study}.{detail}.json",
        receipt="results/replicates/.receipts/render_{detail}/{study}.json",
    log:
        "logs/render_{detail}/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Drawing the {wildcards.detail} of {wildcards.study}"
    shell:
        "exec {params.worker:q} report.render_detail --summary {input.summary:q}"
        " --rows {input.rows:q} --tables {output.markdown:q} {output.latex:q}"
        " --figure {output.figure:q} {output.pages:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"
