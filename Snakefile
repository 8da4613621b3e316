# Runs config/config.yaml, or the study file given by `--config study=FILE`.

from carsurv.pipeline.startup import WORKER, plan_run

plan = plan_run(workflow)


# The replicate files are listed so that committed results alone do not count as done.
rule all:
    input:
        plan.targets,
    message:
        "Done. Open results/report.html"


include: "workflow/rules/simulate.smk"
include: "workflow/rules/report.smk"
