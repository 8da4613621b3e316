"""The kinds of value that a study file's keys take, with their limits and shorthands."""

import re
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializeAsAny,
)

from carsurv.cases.expressions import parse
from carsurv.common.settings import (
    Distinct,
    Grid,
    Number,
    Whole,
    setting,
)
from carsurv.decisions.hypotheses import Hypothesis, checked_graph, no_settings
from carsurv.inference.testing.naming import as_entry, validate_test
from carsurv.inference.testing.registry import METHODS, TESTS
from carsurv.inference.testing.test import Test
from carsurv.randomization.design import Design
from carsurv.randomization.registry import validate_design

MOST_PATIENTS = 1_000_000
# These are folders of results/ that no study may take.
_RESERVED = ("replicates", "imbalance", "theory")


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w. -]{0,63}", name):
        raise ValueError(
            "a name has up to 64 letters, digits, spaces, dots, - and _, and starts with a letter "
            "or digit; put other text in `label`"
        )
    return name


def _check_member_name(name: str) -> str:
    """`each` puts its settings after the name, in brackets."""
    member = re.fullmatch(r"([^(]*)\(\w+=.{0,300}\)", name)
    _check_name(member[1] if member else name)
    return name


def _check_folder_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        raise ValueError(
            "a study's name is its folder's, so it has up to 64 of A-Z, a-z, 0-9, - and _, and "
            "starts with a letter or digit; put other text in `title`"
        )
    if name.lower() in _RESERVED:
        raise ValueError(f"results/{name.lower()} has another use; choose another name")
    return name


def case_choice(value: Any) -> Any:
    return {value: {}} if isinstance(value, str) else value


def included_file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


EntryName = Annotated[str, AfterValidator(_check_name)]
MemberName = Annotated[str, AfterValidator(_check_member_name)]
StudyName = Annotated[str, AfterValidator(_check_folder_name)]
TestName = Annotated[str, Field(examples=[*dict.fromkeys([*TESTS, *METHODS])])]
PatientCount = Annotated[Whole, Field(ge=4, le=MOST_PATIENTS)]
ReplicateCount = Annotated[Whole, Field(ge=1, le=10_000_000)]
Alphas = Annotated[Distinct[Annotated[Number, Field(gt=0, le=0.5)]], Field(max_length=10)]
AnyDesign = Annotated[SerializeAsAny[Design], PlainValidator(validate_design)]
AnyTest = Annotated[Test, PlainValidator(validate_test), PlainSerializer(as_entry)]


class StudyHypothesis(Hypothesis):
    """That one arm does no better than the control, on one endpoint and in one population."""

    arm: Annotated[Whole, Field(ge=1)] | None = setting(
        None, "With several arms, the one to compare with the control."
    )
    where: Annotated[str, AfterValidator(lambda text: parse(text).text)] | None = setting(
        None, "A condition on the covariates that chooses its patients. By default it has them all."
    )


Hypotheses = Annotated[
    dict[str, Annotated[StudyHypothesis, BeforeValidator(no_settings)]],
    AfterValidator(checked_graph),
]
CaseChoice = Annotated[dict[str, dict[str, Grid[Number]]], BeforeValidator(case_choice)]
