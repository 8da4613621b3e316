rule render:
    """Write a study's table, its limits and its figure."""
    input:
        settings=lambda w: settings_file(rules.render, w, plan.study_settings(w.study)),
        summary=rules.summarize.output.summary,
        components=lambda w: expand(rules.estimate_theory.output, key=plan.theory_keys(w.study)),
    output:
        tables=multiext("results/{study}/table", ".md", ".tex"),
        limits=multiext("results/theory/{study}", ".md", ".csv"),
        pdf="figures/{study}.pdf",
        png=report("figures/{study}.png", category="{study}"),
        captions="figures/{study}.txt",
        pictures="results/replicates/.pages/{study}.json",
    log:
        "logs/render/{study}.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Drawing the table and figure of {wildcards.study}"
    run:
        run_step("render", input, output, log)


rule render_detail:
    """Write the table and the figure of a study's comparisons, looks, estimates or balance."""
    input:
        settings=lambda w: settings_file(rules.render_detail, w, plan.study_settings(w.study)),
        summary=rules.summarize.output.summary,
        rows="results/{study}/{detail}.csv",
    output:
        tables=multiext("results/{study}/{detail}", ".md", ".tex"),
        pdf="figures/{study}.{detail}.pdf",
        png=report("figures/{study}.{detail}.png", category="{study}"),
        captions="figures/{study}.{detail}.txt",
        pictures="results/replicates/.pages/{study}.{detail}.json",
    log:
        "logs/render_detail/{study}/{detail}.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Drawing the {wildcards.detail} of {wildcards.study}"
    run:
        run_step("render_detail", input, output, log)


rule render_imbalance:
    """Write the table of imbalances."""
    input:
        settings=lambda w: settings_file(rules.render_imbalance, w, plan.file_settings()),
        summary=rules.simulate_imbalance.output.summary,
    output:
        tables=multiext("results/imbalance/table", ".md", ".tex"),
    log:
        "logs/render_imbalance.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Drawing the table of imbalances"
    run:
        run_step("render_imbalance", input, output, log)


rule draw_cases:
    """Draw what each scenario simulates. It needs no results, so it can fill an idle core."""
    input:
        settings=lambda w: settings_file(rules.draw_cases, w, plan.file_settings(w.page)),
    output:
        pictures="results/replicates/.cases/{page}.json",
    log:
        "logs/draw_cases/{page}.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Drawing the cases"
    run:
        run_step("draw_cases", input, output, log)


rule write_page:
    """Gather everything in results/report.html, or one study in results/STUDY/report.html."""
    input:
        settings=lambda w: settings_file(rules.write_page, w, plan.page_settings(w.page)),
        summaries=lambda w: for_studies(rules.summarize.output.summary, w.page),
        differences=lambda w: for_studies(rules.summarize.output.differences, w.page),
        details=lambda w: for_details("results/{study}/{detail}.csv", w.page),
        figures=lambda w: for_studies(rules.render.output.pictures, w.page),
        detail_figures=lambda w: for_details(rules.render_detail.output.pictures, w.page),
        cases=rules.draw_cases.output.pictures,
        imbalance=lambda w: if_imbalance([rules.simulate_imbalance.output.summary], w.page),
    output:
        page=report("results/{page}", category="Report"),
    log:
        "logs/write_page/{page}.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Writing {output.page}"
    run:
        run_step("write_page", input, output, log)
