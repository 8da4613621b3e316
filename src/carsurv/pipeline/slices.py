"""The slice of the study file that each rule sees. A job reruns when its slice changes.

`depends_on` is not passed to the step. For simulated numbers it has the versions of their parts,
and for what is cheap to make again, a digest of all the code.
"""

from collections.abc import Iterable
from typing import Any

from carsurv.inference.statistics.statistic import Statistic
from carsurv.numerics.source import package_digest
from carsurv.pipeline.plan import RunPlan
from carsurv.pipeline.receipts import JobSettings
from carsurv.randomization.design import Design
from carsurv.simulation.engine import versions
from carsurv.study.model import Imbalance


def _with_code(plugins: Iterable[Design | Statistic] = (), /, **settings: Any) -> JobSettings:
    """Undoing an edit to a plug-in brings back older replicate files, which no time would show."""
    parts = [versions.version_of(type(each)) for each in plugins]
    return settings | {"depends_on": [package_digest(), *parts]}


def _imbalance(plan: RunPlan) -> Imbalance:
    if plan.file.imbalance is None:
        raise ValueError("the study file has no `imbalance`")
    return plan.file.imbalance


def of_summary(plan: RunPlan, study: str) -> JobSettings:
    file, plugins = plan.file.restricted_to(study).as_data(), plan.file.plugins(study)
    owner, command = plan.claims.owners[study], plan.replay_command if plugins else []
    return _with_code(plugins, study=study, file=file, owner=owner, replay_command=command)


def of_detail(detail: str) -> JobSettings:
    return {"detail": detail}


def of_study(plan: RunPlan, study: str) -> JobSettings:
    file = plan.file.restricted_to(study).as_data()
    return _with_code(plan.file.plugins(study), study=study, file=file)


def of_balance(plan: RunPlan, study: str) -> JobSettings:
    """Without the labels, the tests and the levels, since none of them bears on the assignments."""
    file, parts = plan.file.restricted_to(study), versions.Versions(balance=versions.BALANCE)
    for case in file.cases.values():
        parts |= versions.of_case(case)
    for design in file.designs.values():
        parts |= versions.of_design(design)
    grid = {"cases", "designs", "n", "theta", "hazard_ratio", "replicates"}
    chosen = file.studies[study].model_dump(mode="json", include=grid, exclude_none=True)
    lean = {
        "seed": file.seed,
        "cases": {name: case.settings() for name, case in file.cases.items()},
        "designs": {name: design.settings() for name, design in file.designs.items()},
        "studies": {study: chosen | {"tests": "logrank"}},
    }
    return {"study": study, "file": lean, "depends_on": parts}


def of_large_sample(plan: RunPlan, key: str) -> JobSettings:
    """The sample's key, and so its file's name, has the versions in it already."""
    scenario, n, seed, patients = plan.large_samples[key]
    return scenario.as_data() | {"n": n, "seed": seed, "patients": patients}


def of_truth_sample(plan: RunPlan, key: str) -> JobSettings:
    """As with a large sample, the key has the versions in it."""
    return plan.truth_samples[key].as_data()


def of_imbalance(plan: RunPlan) -> JobSettings:
    imbalance = _imbalance(plan)
    case, design = imbalance.as_case(), plan.file.designs[imbalance.design]
    parts = versions.of_case(case) | versions.of_design(design) | {"imbalance": versions.IMBALANCE}
    settings = {"case": case.settings(), "design": design.settings(), "seed": plan.file.seed}
    sizes = {"n": imbalance.n, "replicates": imbalance.replicates}
    owner = plan.claims.owners["imbalance"]
    return {**settings, **sizes, "owner": owner, "depends_on": parts}


def of_imbalance_table(plan: RunPlan) -> JobSettings:
    imbalance = _imbalance(plan)
    return _with_code(title=imbalance.title, design=str(plan.file.designs[imbalance.design]))


def of_cases(plan: RunPlan, study: str | None) -> JobSettings:
    return _with_code(file=(plan.file.alone(study) if study else plan.file).as_data())


def of_page(plan: RunPlan, study: str | None) -> JobSettings:
    file = plan.file.alone(study) if study else plan.file
    plugins = [each for name in file.studies for each in file.plugins(name)]
    return _with_code(plugins, file=file.as_data(), mark=plan.claims.mark)


def of_paper(plan: RunPlan, studies: list[str]) -> JobSettings:
    if not studies:
        raise ValueError("the study file does not have the paper's studies")
    return {"depends_on": [studies, plan.file.imbalance is not None, package_digest()]}
