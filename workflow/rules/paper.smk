# The pages that set our results beside Ye and Shao's. A file gets them if it has the paper's cells.

COMPARED = scope.studies_to_compare(plan.file)
CONCLUDED = scope.studies_to_conclude_from(plan.file)


rule compare_with_paper:
    """Set the paper's printed numbers beside ours."""
    input:
        summaries=expand(rules.summarize.output.summary, study=COMPARED),
        imbalance=with_imbalance(rules.simulate_imbalance.output.summary),
        stale=if_stale("compare_with_paper"),
    output:
        page="results/reproduction.md",
        receipt="results/replicates/.receipts/compare_with_paper.json",
    log:
        "logs/compare_with_paper.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_paper(plan, COMPARED),
    message:
        "Comparing with the paper's tables"
    shell:
        "exec {params.worker:q} paper.compare --summaries {input.summaries:q}"
        " --imbalance {input.imbalance:q} --page {output.page:q}"
        " --receipt {output.receipt:q} --log {log:q} <<< {params.settings:q}"


rule check_conclusions:
    """Give each of the paper's conclusions a verdict, from the replicates themselves."""
    input:
        indexes=expand(rules.summarize.output.listing, study=CONCLUDED),
        stale=if_stale("check_conclusions"),
    output:
        page="results/conclusions.md",
        receipt="results/replicates/.receipts/check_conclusions.json",
    log:
        "logs/check_conclusions.log",
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        worker=WORKER,
        settings=lambda wildcards: slices.of_paper(plan, CONCLUDED),
    message:
        "Checking the paper's conclusions"
    shell:
        "exec {params.worker:q} paper.check_conclusions --indexes {input.indexes:q}"
        " --page {output.page:q} --receipt {output.receipt:q} --log {log:q}"
        " <<< {params.settings:q}"


PAPER_PAGES = []
if COMPARED:
    PAPER_PAGES.append(rules.compare_with_paper.output.page)
if CONCLUDED:
    PAPER_PAGES.append(rules.check_conclusions.output.page)
