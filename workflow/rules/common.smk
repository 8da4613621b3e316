import re

from carsurv.study.model import DETAILS


wildcard_constraints:
    study="|".join(map(re.escape, STUDIES)) or "(?!)",
    detail="|".join(DETAILS),
    key="[0-9a-f]{16}",


def if_stale(rule_name):
    """An input that reruns a job whose receipt no longer holds.

    A receipt has checksums of the job's `settings` and of every file that it read or wrote, so it
    shows edits and damage alike. The stamp is newer than any result, and counts unless ancient.
    """

    def stamp(wildcards):
        named = getattr(rules, rule_name)
        receipt = named.output.receipt.format(**wildcards)
        outputs = [path.format(**wildcards) for path in named.output]
        stale = session.is_stale(receipt, named.params.settings(wildcards), outputs)
        return STAMP if stale else ancient(STAMP)

    return stamp


def with_imbalance(path):
    return [path] if plan.file.imbalance else []


def for_details(path):
    """For each study, and each of the further results that it has."""
    return [
        path.format(study=study, detail=detail)
        for study in STUDIES
        for detail in plan.file.details(study)
    ]


def simulation_job(wildcards):
    return plan.simulation_job(wildcards.study, wildcards.key)
