import re

from carsurv.study.model import DETAILS

ANY_STUDY = "|".join(map(re.escape, STUDIES)) or "(?!)"
WHOLE_PAGE = re.escape(plan.page.removesuffix(".html"))


wildcard_constraints:
    study=ANY_STUDY,
    detail="|".join(DETAILS),
    key="[0-9a-f]{16}",
    page=f"({WHOLE_PAGE}|({ANY_STUDY})/report)[.](html|docx)",


def with_imbalance(paths, page=""):
    return paths if plan.file.imbalance and not plan.study_of(page) else []


def for_studies(path, page):
    return expand(path, study=plan.studies_on(page))


def for_details(paths, page=""):
    """For each study, and each of the further results that it has."""
    return [
        path
        for study in plan.studies_on(page)
        for path in expand(paths, study=study, detail=plan.file.details(study))
    ]
