"""The keywords with which `simulate` takes one case, as the study file that they stand for."""

from collections.abc import Mapping
from typing import Any

from carsurv.analysis.design import stated_settings
from carsurv.common.errors import InputError, shorten, wrong_kind
from carsurv.common.settings import Keys, as_list, setting
from carsurv.data.yaml_file import YamlFile, read_mapping
from carsurv.simulation.study.loading import checked_study_file, name_with
from carsurv.simulation.study.model import Study, StudyFile

_OF_FILE = ("seed", "theory_patients")
_REQUIRED = ("case", "design", "n", "tests")
ONE_CASE_FIELDS = {
    "case": setting(None, "A mapping with the keys of a case."),
    "design": setting(None, "A design, its name or a call; or several, in a list or by name."),
    **{
        key: setting(None, field.description or f"As a study's `{key}`.")
        for key, field in (
            Study.model_fields | {k: StudyFile.model_fields[k] for k in _OF_FILE}
        ).items()
        if key not in ("cases", "designs")
    },
}


class _Keywords(YamlFile):
    def error(self, keys: Keys, cause: str) -> InputError:
        """It names the keyword, since the user wrote no sections."""
        match [shorten(key) for key in keys if isinstance(key, str)]:
            case ["cases" | "designs" as section, _, *rest] | [
                "studies",
                _,
                "cases" | "designs" as section,
                *rest,
            ]:
                names = [section.removesuffix("s"), *rest]
            case ["studies", _, *names] | names:
                pass
        return InputError(f"{'.'.join(names)}: {cause}".removeprefix(": "))


def _designs(given: Any) -> dict[str, Any]:
    """Each goes by its method, and by its settings too if another has that method."""
    if isinstance(given, Mapping) and "method" not in given:
        return {name: stated_settings(design) for name, design in given.items()}
    every, named = [stated_settings(design) for design in as_list(given)], dict[str, Any]()
    for design in every:
        name = str(design.get("method"))
        own = {key: value for key, value in design.items() if key not in ("method", "label")}
        if own and [other.get("method") for other in every].count(name) > 1:
            name = name_with(name, own)
        if named.setdefault(name, design) is not design:
            raise InputError(f"design: {name} is listed twice")
    return named


def load_one_case(keywords: dict[str, Any]) -> StudyFile:
    if missing := [key for key in _REQUIRED if key not in keywords]:
        raise InputError(
            f"give a study file, or else {', '.join(_REQUIRED)}; {missing[0]} is missing"
        )
    study = dict(keywords)
    file = {key: study.pop(key) for key in _OF_FILE if key in study}
    case, designs = study.pop("case"), _designs(study.pop("design"))
    if isinstance(study["tests"], Mapping):
        file["tests"], study["tests"] = study["tests"], [*study["tests"]]
    if not isinstance(case, Mapping):
        raise wrong_kind("case", "a mapping with the keys of a case", case)
    label = case.get("label") or study.get("title") or "Simulated trials"
    file["cases"] = {"case": {**case, "label": label}}
    study = {"title": label, "cases": "case", "designs": [*designs]} | study
    document = read_mapping(file | {"designs": designs, "studies": {"simulation": study}})
    return checked_study_file(_Keywords(document.data, document.places))
