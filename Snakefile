# Runs config/config.yaml, or the study file given by `--config study=FILE`.
# Add `plugin=FILE.py` for your own tests and designs.

from pathlib import Path

from carsurv.workflow.session import Session

session = Session(
    workflow.config_settings,
    default_study=Path(workflow.basedir, "config", "config.yaml"),
    is_main_process=workflow.is_main_process,
)
plan = session.plan


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/summarize.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/paper.smk"


rule all:
    default_target: True
    input:
        tables=for_studies(rules.render.output.tables),
        details=for_details(rules.render_detail.output.tables),
        imbalance=if_imbalance(rules.render_imbalance.output.tables),
        paper=PAPER_PAGES,
        page=expand(rules.write_page.output.page, page=plan.page_of(None)),
    message:
        "Done. Open {input.page}"


# `snakemake NAME` makes one study, unless its name is a rule's.
for study in sorted(set(plan.file.studies) - {rule.name for rule in workflow.rules}):

    rule:
        name:
            study
        input:
            page=expand(rules.write_page.output.page, page=plan.page_of(study)),
        message:
            "Done. Open {input.page}"


onstart:
    session.begin(only_touches=workflow.touch)
    # Under Snakemake's default of 100 jobs a second, each job that ends leaves a timer that looks
    # over all the waiting jobs every second. That soon takes a core. Only clusters need a limit.
    limit = workflow.scheduler.job_rate_limiter
    if workflow.local_exec and (limit.max_jobs, limit.timespan) == (100, 1):
        workflow.scheduler.job_rate_limiter = None


onsuccess:
    session.finish()


onerror:
    session.explain_failure()
