# A figure's pages, in the form that the report embeds.
PAGES = "results/replicates/.pages/{study}.json"
DETAIL_PAGES = "results/replicates/.pages/{study}.{detail}.json"


rule render:
    """Write a study's table, its limits and its figure."""
    input:
        summary=rules.summarize.output.summary,
        components=lambda w: expand(
            rules.estimate_theory.output.components, key=plan.sample_keys(w.study)
        ),
    output:
        tables=multiext("results/{study}/table", ".md", ".tex"),
        limits=multiext("results/theory/{study}", ".md", ".csv"),
        figure=[*multiext("figures/{study}", ".pdf", ".png", ".txt"), PAGES],
    resources:
        **needs(seconds=1),
    params:
        settings=lambda w: slices.of_study(plan, w.study),
    message:
        "Drawing the table and figure of {wildcards.study}"
    run:
        step("report.render", params, log)


rule render_detail:
    """Write the table and the figure of a study's comparisons, looks, estimates or balance."""
    input:
        summary=rules.summarize.output.summary,
        rows="results/{study}/{detail}.csv",
    output:
        tables=multiext("results/{study}/{detail}", ".md", ".tex"),
        figure=[
            *multiext("figures/{study}.{detail}", ".pdf", ".png", ".txt"),
            DETAIL_PAGES,
        ],
    resources:
        **needs(seconds=1),
    params:
        settings=lambda w: slices.of_study(plan, w.study),
    message:
        "Drawing the {wildcards.detail} of {wildcards.study}"
    run:
        step("report.render_detail", params, log)


rule render_imbalance:
    """Write the table of imbalances."""
    input:
        summary=rules.simulate_imbalance.output.summary,
    output:
        tables=multiext("results/imbalance/table", ".md", ".tex"),
    resources:
        **needs(),
    params:
        settings=lambda w: slices.of_imbalance_table(plan),
    message:
        "Drawing the table of imbalances"
    run:
        step("report.render_imbalance", params, log)


rule draw_cases:
    """Draw what each scenario simulates. It needs no results, so it can fill an idle core."""
    output:
        pictures="results/replicates/.cases/{page}.json",
    resources:
        **needs(seconds=1),
    params:
        settings=lambda w: slices.of_cases(plan, plan.study_of(w.page)),
    message:
        "Drawing the cases"
    run:
        step("report.draw_cases", params, log)


rule write_page:
    """Gather everything in results/report.html, or one study in results/STUDY/report.html."""
    input:
        summaries=lambda w: for_studies(rules.summarize.output.summary, w.page),
        differences=lambda w: for_studies(rules.summarize.output.differences, w.page),
        details=lambda w: for_details("results/{study}/{detail}.csv", w.page),
        pages=lambda w: for_studies(PAGES, w.page) + for_details(DETAIL_PAGES, w.page),
        cases=rules.draw_cases.output.pictures,
        imbalance=lambda w: with_imbalance(
            [rules.simulate_imbalance.output.summary], w.page
        ),
    output:
        page="results/{page}",
    resources:
        **needs(),
    params:
        settings=lambda w: slices.of_page(plan, plan.study_of(w.page)),
    message:
        "Writing {output.page}"
    run:
        step("report.write_page", params, log)
