import re

from carsurv.study.model import DETAILS


wildcard_constraints:
    study="|".join(map(re.escape, STUDIES)) or "(?!)",
    detail="|".join(DETAILS),
    key="[0-9a-f]{16}",
    page=re.escape(plan.page.removesuffix(".html")) + r"\.(html|docx)",


def with_imbalance(paths):
    return paths if plan.file.imbalance else []


def for_details(paths):
    """For each study, and each of the further results that it has."""
    return [
        path
        for study in STUDIES
        for path in expand(paths, study=study, detail=plan.file.details(study))
    ]
