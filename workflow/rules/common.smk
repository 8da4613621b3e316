import re

from carsurv.paper.index import studies_to_compare, studies_to_conclude_from
from carsurv.simulation.jobs import seconds_for_balance, seconds_for_imbalance, seconds_to_decide
from carsurv.simulation.study.model import DETAILS
from carsurv.workflow.folder import simulation_settings
from carsurv.workflow.jobs import run_step
from carsurv.workflow.plan import minutes_for

ANY_STUDY = "|".join(map(re.escape, plan.file.studies)) or "(?!)"
WHOLE_PAGE = re.escape(plan.page_of(None).removesuffix(".html"))


wildcard_constraints:
    study=ANY_STUDY,
    detail="|".join(DETAILS),
    key="[0-9a-f]{16}",
    page=f"({WHOLE_PAGE}|({ANY_STUDY})/report)[.](html|docx)",


def settings_file(rule, wildcards, settings, optional=()):
    """An input with a job's part of the study file, whose digest is in its name.

    It is newly written, so Snakemake runs the job. But if the list of checksums shows the job's
    outputs to be whole and of these settings, it is `ancient`. `optional` are files that the job
    removes and may write, which no rule can have among its outputs.
    """
    outputs, [log] = expand(rule.output, **wildcards), expand(rule.log, **wildcards)
    path, is_current = session.write_settings(settings, outputs, optional, log)
    return ancient(path) if is_current else path


def simulation_file(study, key):
    """Likewise for a simulation job, which is current unless the plan found its file missing."""
    path = simulation_settings(study, key)
    return path if plan.simulation_job(study, key).is_missing else ancient(path)


def for_studies(paths, page=""):
    return expand(paths, study=list(plan.file_on(page).studies))


def for_details(paths, page=""):
    """For each study, and each of the further results that it has."""
    return [
        path
        for study in plan.file_on(page).studies
        for path in expand(paths, study=study, detail=plan.file.details(study))
    ]


def if_imbalance(paths, page=""):
    return paths if plan.file_on(page).imbalance else []


def outdated_by_summary(study):
    """Files that would pass for those of the study as it now is."""
    details = [*rules.unpack_detail.output, *rules.render_detail.output]
    lacking = [detail for detail in DETAILS if detail not in plan.file.details(study)]
    return [f"results/{study}/tracebacks.txt", *expand(details, study=study, detail=lacking)]
