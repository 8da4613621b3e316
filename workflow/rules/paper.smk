# The pages that set our results beside Ye and Shao's. A file gets them if it has the paper's cells.

COMPARED = studies_to_compare(plan.file)
CONCLUDED = studies_to_conclude_from(plan.file)


rule compare_with_paper:
    """Set the paper's printed numbers beside ours."""
    input:
        settings=lambda w: settings_file(rules.compare_with_paper, w, plan.paper_settings(COMPARED)),
        summaries=expand(rules.summarize.output.summary, study=COMPARED),
        imbalance=if_imbalance([rules.simulate_imbalance.output.summary]),
    output:
        page="results/reproduction.md",
    log:
        "logs/compare_with_paper.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Comparing with the paper's tables"
    run:
        run_step("compare_with_paper", input, output, log)


rule check_conclusions:
    """Give each of the paper's conclusions a verdict, from the replicates themselves."""
    input:
        settings=lambda w: settings_file(rules.check_conclusions, w, plan.paper_settings(CONCLUDED)),
        indexes=expand(rules.summarize.output.index_file, study=CONCLUDED),
    output:
        page="results/conclusions.md",
    log:
        "logs/check_conclusions.log",
    resources:
        mem_mb=2000,
        runtime=20,
    message:
        "Checking the paper's conclusions"
    run:
        run_step("check_conclusions", input, output, log)


rule index_paper:
    """List the results and the figures, with the paper's own first."""
    input:
        settings=lambda w: settings_file(rules.index_paper, w, plan.file_settings()),
    output:
        results="results/README.md",
        figures="figures/README.md",
    log:
        "logs/index_paper.log",
    localrule: True
    message:
        "Writing the indexes"
    run:
        run_step("index_paper", input, output, log)


PAPER_PAGES = []
if COMPARED:
    PAPER_PAGES += rules.compare_with_paper.output
if CONCLUDED:
    PAPER_PAGES += rules.check_conclusions.output + rules.index_paper.output
