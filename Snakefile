# Runs config/config.yaml, or the study file given by `--config study=FILE`.
# Add `plugin=FILE.py` for your own tests and designs.

from carsurv.paper import scope
from carsurv.pipeline import slices
from carsurv.pipeline.layout import STAMP
from carsurv.pipeline.session import Session

session = Session(workflow)
plan = session.plan
STUDIES = list(plan.file.studies)
WORKER = plan.worker


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/details.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/paper.smk"


rule all:
    default_target: True
    input:
        tables=expand(rules.render.output.markdown, study=STUDIES),
        details=for_details(rules.render_detail.output.markdown),
        imbalance=with_imbalance(rules.render_imbalance.output.markdown),
        paper=PAPER_PAGES,
        page=rules.write_page.output.page,
    message:
        "Done. Open {input.page}"


onstart:
    session.begin()


onsuccess:
    session.finish()


onerror:
    session.explain_failure()
