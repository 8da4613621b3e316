# Runs config/config.yaml, or the study file given by `--config study=FILE`.
# Add `plugin=FILE.py` for your own tests and designs.

from carsurv.paper import scope
from carsurv.pipeline import slices
from carsurv.pipeline.rules import add_bookkeeping, needs, step
from carsurv.pipeline.session import Session

session = Session(workflow)
plan = session.plan
STUDIES = list(plan.file.studies)


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/summarize.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/paper.smk"


for each in workflow.rules:
    add_bookkeeping(each, session)


rule all:
    default_target: True
    input:
        tables=expand(rules.render.output.tables, study=STUDIES),
        details=for_details(rules.render_detail.output.tables),
        imbalance=with_imbalance(rules.render_imbalance.output.tables),
        paper=PAPER_PAGES,
        page=expand(rules.write_page.output.page, page=plan.page),
    message:
        "Done. Open {input.page}"


# `snakemake NAME` makes one study, unless its name is a rule's.
for name in sorted(set(STUDIES) - {each.name for each in workflow.rules}):

    rule:
        name:
            name
        input:
            page=f"results/{plan.page_of(name)}",
        message:
            "Done. Open {input.page}"


onstart:
    session.begin()


onsuccess:
    session.finish()


onerror:
    session.explain_failure()
