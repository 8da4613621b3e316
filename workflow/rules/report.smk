rule render:
    """Write a study's table, its limits and its figure."""
    input:
        summary=rules.summarize.output.summary,
        components=lambda wildcards: expand(
            rules.estimate_theory.output.components,
            key=plan.sample_keys(wildcards.study),
        ),
        stale=if_stale("render"),
    output:
        markdown="results/{study}/table.md",
        latex="results/{study}/table.tex",
        limits=multiext("results/theory/{study}", ".md", ".csv"),
        figure=multiext("figures/{study}", ".pdf", ".png"),
        pages="results/replicates/.pages/{study}.json",
        receipt="results/replicates/.receipts/render/{study}.json",
    log:
        "logs/render/{study}.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_study(plan, wildcards.study),
    message:
        "Drawing the table and figure of {wildcards.study}"
    shell:
        "exec {params.worker:q} report.render --summary {input.summary:q}"
        " --components {input.components:q} --tables {output.markdown:q} {output.latex:q}"
        " --limits {output.limits:q} --figure {output.figure:q} {output.pages:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule render_imbalance:
    """Write the table of imbalances."""
    input:
        summary=rules.simulate_imbalance.output.summary,
        stale=if_stale("render_imbalance"),
    output:
        markdown="results/imbalance/table.md",
        latex="results/imbalance/table.tex",
        receipt="results/replicates/.receipts/render_imbalance.json",
    log:
        "logs/render_imbalance.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_imbalance_table(plan),
    message:
        "Drawing the table of imbalances"
    shell:
        "exec {params.worker:q} report.render_imbalance --summary {input.summary:q}"
        " --tables {output.markdown:q} {output.latex:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule draw_cases:
    """Draw what each scenario simulates. It needs no results, so it can fill an idle core."""
    input:
        stale=if_stale("draw_cases"),
    output:
        pictures=f"results/replicates/.cases/{plan.page}.json",
        receipt=f"results/replicates/.receipts/draw_cases/{plan.page}.json",
    log:
        "logs/draw_cases.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_cases(plan),
    message:
        "Drawing the cases"
    shell:
        "exec {params.worker:q} report.draw_cases --pictures {output.pictures:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule write_page:
    """Gather everything in one page, results/report.html unless that is another study file's."""
    input:
        summaries=expand(rules.summarize.output.summary, study=STUDIES),
        differences=expand(rules.summarize.output.differences, study=STUDIES),
        details=for_details("results/{study}/{detail}.csv"),
        pages=[
            *expand(rules.render.output.pages, study=STUDIES),
            *for_details(rules.render_detail.output.pages),
        ],
        cases=rules.draw_cases.output.pictures,
        imbalance=with_imbalance(rules.simulate_imbalance.output.summary),
        stale=if_stale("write_page"),
    output:
        page=f"results/{plan.page}",
        receipt=f"results/replicates/.receipts/write_page/{plan.page}.json",
    log:
        "logs/write_page.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_page(plan),
    message:
        "Writing {output.page}"
    shell:
        "exec {params.worker:q} report.write_page --summaries {input.summaries:q}"
        " --differences {input.differences:q} --details {input.details:q}"
        " --pages {input.pages:q} --cases {input.cases:q}"
        " --imbalance {input.imbalance:q} --page {output.page:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"
