# The pages that set our results beside Ye and Shao's. A file gets them if it has the paper's cells.

COMPARED = scope.studies_to_compare(plan.file)
CONCLUDED = scope.studies_to_conclude_from(plan.file)


rule compare_with_paper:
    """Set the paper's printed numbers beside ours."""
    input:
        summaries=expand(rules.summarize.output.summary, study=COMPARED),
        imbalance=with_imbalance([rules.simulate_imbalance.output.summary]),
    output:
        page="results/reproduction.md",
    resources:
        **needs(),
    params:
        settings=lambda w: slices.of_paper(plan, COMPARED),
    message:
        "Comparing with the paper's tables"
    run:
        step("paper.compare", params, log)


rule check_conclusions:
    """Give each of the paper's conclusions a verdict, from the replicates themselves."""
    input:
        indexes=expand(rules.summarize.output.listing, study=CONCLUDED),
    output:
        page="results/conclusions.md",
    resources:
        **needs(seconds=7),
    params:
        settings=lambda w: slices.of_paper(plan, CONCLUDED),
    message:
        "Checking the paper's conclusions"
    run:
        step("paper.check_conclusions", params, log)


PAPER_PAGES = []
if COMPARED:
    PAPER_PAGES.append(rules.compare_with_paper.output.page)
if CONCLUDED:
    PAPER_PAGES.append(rules.check_conclusions.output.page)
