"""The study file's keys, with their limits and shorthands, and what follows from them."""

import math
import re
from typing import Annotated, Any, Literal, Self, get_args

import yaml
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializeAsAny,
    field_validator,
    model_validator,
)

from carsurv.common.settings import (
    Distinct,
    Grid,
    Label,
    Number,
    Settings,
    Several,
    Whole,
    mistake,
    setting,
    short_text,
)
from carsurv.decisions.hypotheses import (
    DecisionSettings,
    Hypothesis,
    Rule,
    checked_graph,
    no_settings,
)
from carsurv.decisions.stopping import Level
from carsurv.inference.fits.efron import Ties
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.statistic import Statistic
from carsurv.inference.testing.registry import METHODS, TESTS, as_entry, from_text, validate_test
from carsurv.inference.testing.test import Test
from carsurv.plugins.loading import PLUGINS
from carsurv.randomization.design import Design, fraction_text
from carsurv.randomization.registry import validate_design
from carsurv.simulation.cases.case import Case, Variable
from carsurv.simulation.cases.draws import DISTRIBUTIONS
from carsurv.simulation.cases.expressions import Formula, parse

MOST_PATIENTS = 1_000_000
# These are folders of results/ that no study may take.
_RESERVED = ("replicates", "imbalance", "theory")
_Inches = Annotated[Number, Field(ge=2, le=20)]
_Side = Annotated[str, Field(examples=["case", "design", "n", "theta", "test"])]
MOST_CELLS = 100_000
Detail = Literal["comparisons", "hypotheses", "looks", "bounds", "estimates", "balance"]
"""Results that only some studies have. Each is a CSV file with its table and its figure."""
DETAILS: tuple[Detail, ...] = get_args(Detail)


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


class FigureSettings(Settings):
    """The layout of the figure of rejection rates. A side of the grid may be a parameter."""

    kind: Literal["lines", "nested_loop", "heatmap"] | None = setting(
        None, "`lines` (the default), `nested_loop` (that of a large grid) or `heatmap`."
    )
    x: _Side | None = setting(None, "The side of the grid that runs along the axis.")
    y: _Side | None = setting(None, "The side that runs up a heat map.")
    width: _Inches | None = setting(None, "The width in inches; by default 7.2.")
    height: _Inches | None = setting(
        None, "The height in inches; by default it follows from the panels."
    )
    panels: Annotated[Distinct[_Side], Field(max_length=8)] | None = setting(
        None, "The sides of the grid whose values get a panel each. The others share a panel."
    )
    columns: Annotated[Whole, Field(ge=1, le=8)] | None = setting(
        None, "The number of panels in a row."
    )
    cases: Distinct[str] | None = setting(None, "Draw only these cases.")
    designs: Distinct[str] | None = setting(None, "Draw only these designs.")
    tests: Distinct[str] | None = setting(None, "Draw only these tests.")
    rate: Literal["without_futility", "size_adjusted"] | None = setting(
        None, "`without_futility` or `size_adjusted`, in place of the plain rate."
    )
    xlabel: Label | None = setting(None, "The label of the axis.")
    labels: dict[str, Label] | None = setting(None, "What to call each parameter.")
    caption: Annotated[str, Field(max_length=2000)] | None = setting(
        None, "Sentences to add to the caption."
    )


class Study(DecisionSettings):
    """A grid: cases × parameters × designs × n × theta."""

    title: Label | None = setting(None, "The caption of the table and the figure.")
    cases: Annotated[Several[CaseChoice], Field(min_length=1)] = setting(
        ..., "Names of cases. `{name: {K: [2, 4]}}` gives a case's parameter other values."
    )
    scenarios: Distinct[str] | None = setting(None, "Only these of its cases' named scenarios.")
    designs: Distinct[str] = setting(..., "The names of its designs.")
    n: Grid[PatientCount] = setting(..., "The patients in a trial, over all its arms.")
    theta: Grid[Number] | None = setting(
        None, "The treatment effect, as the case uses it. By default it is 0."
    )
    hazard_ratio: Grid[Annotated[Number, Field(gt=0)]] | None = setting(
        None, "In place of `theta`, which is then its logarithm."
    )
    tests: Distinct[TestName] = setting(
        ..., "Names or calls of tests. The report compares each with the first."
    )
    hypotheses: Hypotheses | None = setting(
        None,
        "A graph across endpoints, arms and populations. Each of the `tests` runs the whole of it.",
    )
    omit: dict[str, Distinct[TestName]] = setting(
        {}, "The tests to leave out under a design, as in `{minimization: [logrank_calibrated]}`."
    )
    replicates: ReplicateCount = setting(1000, "The simulated trials in each cell.")
    resamples: Annotated[Whole, Field(ge=2, le=100_000)] = setting(
        200,
        "The bootstrap's resamples, or the reruns of the design, in each trial. With 199, a "
        "re-randomization test has its exact level.",
    )
    alpha: Alphas | None = setting(None, "The levels of the tests, if not the file's.")
    alternative: Distinct[Alternative] | None = setting(
        None, "The alternatives, if not the file's."
    )
    ties: Ties | None = setting(None, "How Cox tests handle tied times, if not as the file says.")
    estimates: bool = setting(
        False, "Also report the bias, the standard errors and the coverage of the tests' estimates."
    )
    balance: bool = setting(
        False, "Also report each design's imbalances, and how easily its assignments are foreseen."
    )
    size_adjusted: bool = setting(
        False, "Also report the power at the critical values that give θ = 0 exactly the level."
    )
    figure: FigureSettings | None = setting(None, "The layout of the figure of its rates.")

    @model_validator(mode="after")
    def _check_effect(self) -> Self:
        if self.theta and self.hazard_ratio:
            raise mistake("give either `hazard_ratio` or `theta`", "hazard_ratio")
        return self

    @property
    def own_tests(self) -> list[str]:
        return [
            hypothesis.test for hypothesis in (self.hypotheses or {}).values() if hypothesis.test
        ]

    @property
    def thetas(self) -> tuple[float, ...]:
        if self.hazard_ratio:
            return tuple(map(math.log, self.hazard_ratio))
        return self.theta or (0.0,)

    def effect_text(self, theta: float) -> str:
        """θ as the study gives it: itself, or the hazard ratio."""
        return short_text(math.exp(theta) if self.hazard_ratio else theta)

    def effect_label(self, theta: float) -> str:
        return f"{'HR' if self.hazard_ratio else 'θ'} = {self.effect_text(theta)}"


class Imbalance(Settings):
    """A table of the variance of each stratum's imbalance under one design."""

    title: Label = "Variance of the imbalance within strata"
    covariates: Annotated[dict[Variable, Formula], Field(min_length=1, max_length=4)] = setting(
        ..., "The stratification factors."
    )
    design: str = setting(..., "The name of a design.")
    n: Annotated[Grid[PatientCount], Field(max_length=100)]
    replicates: Annotated[ReplicateCount, Field(ge=2)] = 1000

    def as_case(self) -> Case:
        factors = {"covariates": self.covariates, "strata": list(self.covariates)}
        return Case.model_validate(factors | {"event_time": 1})


class Include(Settings):
    """Another study file, relative to this one."""

    file: str
    only: Distinct[Literal["cases", "designs", "tests", "studies"]] | None = setting(
        None, "Take these sections and nothing else."
    )


class StudyFile(Settings):
    """A carsurv study file."""

    include: Several[Annotated[Include, BeforeValidator(included_file)]] = setting(
        (),
        "Files whose cases, designs, tests and studies are added to this one's. `{file: "
        "other.yaml, only: [cases]}` takes just some sections.",
    )
    title: Label | None = setting(None, "The heading of the report.")
    seed: Annotated[Whole, Field(ge=0)] = setting(0, "Every random number follows from this.")
    alpha: Alphas = setting((0.05,), "The level of the tests, or several levels.")
    alternative: Distinct[Alternative] = setting(
        ("two-sided",), "`less` is one-sided for fewer events on treatment, and `greater` for more."
    )
    ties: Ties | None = setting(
        None, "How Cox tests handle tied times: `efron` (the default) or `breslow`."
    )
    cases: dict[EntryName, Case] = {}
    designs: dict[MemberName, AnyDesign] = {}
    tests: Annotated[dict[MemberName, AnyTest], Field(max_length=200)] = setting(
        {}, "Tests with settings, under names that studies may use."
    )
    studies: Annotated[dict[StudyName, Study], Field(max_length=200)] = {}
    imbalance: Imbalance | None = setting(
        None,
        "A table of the variance of each stratum's imbalance. Its keys are `covariates`, "
        "`design`, `n`, `replicates` and `title`.",
    )
    theory_patients: Annotated[Whole, Field(ge=0, le=20_000_000)] | None = setting(
        None,
        "The size of the very large trial that gives limits and true effects: by default a "
        "million. With 0, or by default over 50 scenarios, there are no limits.",
    )
    job_seconds: Annotated[Number, Field(gt=0)] = setting(
        20.0, "The rough length of a job. It changes no result."
    )

    @field_validator("theory_patients")
    @classmethod
    def _check_theory_patients(cls, patients: int | None) -> int | None:
        if patients and patients < 100_000:
            raise mistake("give at least 100000, or 0 for no theory")
        return patients

    def levels(self, study: str) -> list[Level]:
        """Every alternative and alpha at which a study is summarized."""
        settings = self.studies[study]
        sides, alphas = settings.alternative or self.alternative, settings.alpha or self.alpha
        return [(side, alpha) for side in sides for alpha in alphas]

    def cases_of(self, study: str) -> dict[str, Case]:
        return {name: self.cases[name] for choice in self.studies[study].cases for name in choice}

    def looks(self, study: str) -> int:
        """The most that any of a study's cases has."""
        return max(case.looks for case in self.cases_of(study).values())

    def arms(self, study: str) -> int:
        """The most that any of a study's designs has."""
        return max(self.designs[name].arms for name in self.studies[study].designs)

    def rule(self, study: str) -> Rule:
        settings = self.studies[study]
        own = {name: self.test(name, study) for name in settings.own_tests}
        return settings.as_rule(has_looks=self.looks(study) > 1)._replace(tests=own)

    def endpoints(self, study: str) -> tuple[str, ...]:
        """All of a study's cases have the same."""
        return next(iter(self.cases_of(study).values())).endpoint_names

    def hypotheses(self, study: str, arms: int | None = None) -> dict[str, Hypothesis]:
        """As `Rule.filled` gives them; by default under the design with the most arms."""
        return self.rule(study).filled(self.endpoints(study), arms or self.arms(study))

    def has_hypotheses(self, study: str) -> bool:
        """Its results are by hypothesis, and not by arm."""
        return bool(self.studies[study].hypotheses) or len(self.endpoints(study)) > 1

    def tests_of(self, study: str) -> dict[str, Test]:
        """With those that its hypotheses have of their own."""
        settings = self.studies[study]
        return {name: self.test(name, study) for name in (*settings.tests, *settings.own_tests)}

    def has_futility(self, study: str) -> bool:
        return any(hypothesis.futility for hypothesis in self.hypotheses(study).values())

    def has_margin(self, study: str) -> bool:
        return any(test.margin is not None for test in self.tests_of(study).values())

    def details(self, study: str) -> list[Detail]:
        settings, has_looks = self.studies[study], self.looks(study) > 1
        has_arms, has_hypotheses = self.arms(study) > 2, self.has_hypotheses(study)
        passes_alpha = has_arms and settings.multiplicity in ("holm", "fixed_sequence")
        has = {
            "comparisons": has_arms and not has_hypotheses,
            "hypotheses": has_hypotheses,
            "looks": has_looks,
            "bounds": has_looks and (has_hypotheses or passes_alpha),
            "estimates": settings.estimates,
            "balance": settings.balance,
        }
        return [detail for detail in DETAILS if has[detail]]

    @property
    def named_tests(self) -> dict[str, Test]:
        """The file's own names win."""
        return TESTS | self.tests

    def test(self, name: str, study: str | None = None) -> Test:
        """What an item of a study's `tests` stands for. An unknown one is a ValueError."""
        test = self.tests.get(name) or TESTS.get(name) or from_text(name, self.named_tests)
        test = test.with_ties((study and self.studies[study].ties) or self.ties)
        return test if test.label else test.model_copy(update={"label": name})

    def _name_in(self, text: str) -> str:
        """`primary()` is the file's test `primary`, just as the bare name is."""
        return text if text in self.tests else text.partition("(")[0].strip()

    def tests_under(self, study: str, design: str) -> dict[str, Test]:
        settings = self.studies[study]
        omitted = settings.omit.get(design, ())
        return {name: self.test(name, study) for name in settings.tests if name not in omitted}

    def design_label(self, name: str) -> str:
        return self.designs[name].label or name

    def title_of(self, study: str) -> str:
        return self.studies[study].title or study

    def plugins(self, study: str) -> dict[str, str]:
        """The version of each that the study uses, by its name."""
        parts: list[Design | Statistic] = [self.designs[d] for d in self.studies[study].designs]
        parts += [test.statistic for test in self.tests_of(study).values()]
        draws = (name for case in self.cases_of(study).values() for name in case.draws)
        names = [part.method for part in parts if part.is_plugin]
        names += [name for name in draws if DISTRIBUTIONS[name].is_plugin]
        return {name: PLUGINS[name].version for name in names}

    def restricted_to(self, *studies: str) -> "StudyFile":
        """Just what some studies need, so that an edit elsewhere leaves their jobs alone."""
        kept = {name: self.studies[name] for name in studies}
        cases = [name for study in kept for name in self.cases_of(study)]
        designs = [name for study in kept.values() for name in study.designs]
        tests = [self._name_in(text) for study in kept for text in self.tests_of(study)]
        return StudyFile(
            seed=self.seed,
            alpha=self.alpha,
            alternative=self.alternative,
            ties=self.ties,
            theory_patients=self.theory_patients,
            cases={name: self.cases[name] for name in cases},
            designs={name: self.designs[name] for name in designs},
            tests={name: self.tests[name] for name in tests if name in self.tests},
            studies=kept,
        )

    def alone(self, study: str) -> "StudyFile":
        """For a report of one study."""
        return self.restricted_to(study).model_copy(update={"title": self.title})

    def as_data(self) -> dict[str, Any]:
        """Plain data that validates to an equal model."""
        return self.model_dump(mode="json", exclude_none=True)

    def as_text(self) -> str:
        """As a study file, which says nothing of this machine."""
        hidden: Any = {"cases": {"__all__": {"population": {"found"}}}}
        data = self.model_dump(mode="json", exclude_none=True, exclude=hidden)
        for design in data["designs"].values():
            design |= {key: text for key, x in design.items() if "/" in (text := fraction_text(x))}
        return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)
