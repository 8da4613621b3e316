"""A batch of trials, the fits that its tests share, and one arm's comparison with the control."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

from carsurv.common.memory import OnDemand, Remembering
from carsurv.common.settings import as_list, mistake
from carsurv.inference.fits.cox import CoxFit, fit_cox
from carsurv.inference.fits.risk_sets import RiskSets, sort_risk_sets, within_strata
from carsurv.inference.fits.treatment_score import martingale_residuals
from carsurv.inference.fits.two_groups import TwoGroups
from carsurv.numerics.arrays import Arms, Flags, Floats, Integers
from carsurv.numerics.rows import count_in_rows
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design, Strata, indicators

MOST_FACTORS = 100
_WORDS = {"true": True, "yes": True, "false": False, "no": False}

Stratification: TypeAlias = bool | tuple[str, ...]
"""False for none, True for the design's strata, or the factors to cross."""
TermNames: TypeAlias = Literal[True] | tuple[str, ...]
"""True for those of the working model, or else some of `Trials.terms`."""
Model: TypeAlias = Literal["logrank", "score"]
"""Whose residuals a test uses: the model with no covariates, or the working model."""


def _parse(value: Any, kind: str, example: str) -> Stratification:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) and value.lower() in _WORDS:
        return _WORDS[value.lower()]
    factors = as_list(value)
    if len(factors) > MOST_FACTORS:
        raise mistake(f"the limit is {MOST_FACTORS} {kind}")
    for position, factor in enumerate(factors):
        if not isinstance(factor, str) or not factor.strip():
            raise mistake(f"expected true, false or a list of {kind}, such as {example}", position)
        if factor in factors[:position]:
            raise mistake(f"{factor} is listed twice", position)
    return tuple(factors) or False


def _listing(kind: str, example: str) -> PlainValidator:
    parse = partial(_parse, kind=kind, example=example)
    return PlainValidator(parse, json_schema_input_type=bool | str | list[str])


_AS_DATA = PlainSerializer(lambda value: value if isinstance(value, bool) else list(value))
Stratified = Annotated[Stratification, _listing("factors", "[stage]"), _AS_DATA]
Terms = Annotated[bool | tuple[str, ...], _listing("terms", "[age, factor(site)]"), _AS_DATA]


class Term(NamedTuple):
    """A baseline variable. The patients run along the last axis of its values."""

    name: str
    values: Floats
    """NaN where missing, and infinite where a simulated one is undefined."""
    is_factor: bool
    """The values are the codes of categories."""

    def at(self, *index: Any) -> "Term":
        """With its values indexed so."""
        return self._replace(values=self.values[index])

    def without_gaps(self, included: Flags | bool = True) -> list["Term"]:
        """A missing category is a level of its own. A missing number is the mean, with a flag."""
        if not (gaps := ~np.isfinite(self.values)).any():
            return [self]
        known = np.where(gaps, 0, self.values)
        if self.is_factor:
            return [self._replace(values=known + gaps * (known.max(axis=-1, keepdims=True) + 1))]
        count = np.maximum((included & ~gaps).sum(axis=-1, keepdims=True), 1)
        mean = (known * included).sum(axis=-1, keepdims=True) / count
        return [self._replace(values=known + gaps * mean), self._replace(values=gaps * 1.0)]


def columns_of(terms: Iterable[Term], shape: tuple[int, ...]) -> Floats:
    """(trials, columns, patients), from terms whose values have that `shape`."""
    columns = []
    for _, values, is_factor in (part for term in terms for part in term.without_gaps()):
        columns += indicators(values) if is_factor else [values]
    return np.stack(columns, axis=1) if columns else np.empty((shape[0], 0, shape[1]))


@dataclass(frozen=True)
class Resampling:
    """The random numbers of tests that re-run the design."""

    stream: Stream
    replicates: Integers
    """(trials,): the number under which each trial draws from the stream."""
    resamples: int


class Arrivals(NamedTuple):
    """Everyone whom the design randomized in one trial, in their order."""

    strata: Strata
    places: Integers
    """The place among them of each patient of the batch, or of its analysis."""
    ranks: Integers | None = None
    """Rising, and equal for patients whose order is not known. None if everyone's is."""


class AsRecorded(NamedTuple):
    """What a plug-in is given of one trial, and our own statistics have no need of."""

    entry: Floats
    covariates: Floats
    """(covariates, patients), in their own units."""
    columns: OnDemand[NDArray[Any]]
    endpoints: OnDemand[tuple[Floats, Flags]]
    """The times and the events, at the same look."""


@dataclass(eq=False)
class Trials(Remembering):
    """Outcomes and baseline data, each (trials, patients) in arrival order.

    Nothing here depends on the assignment. Where the outcomes do not either, one `Trials` and
    its fits serve every design. A real trial is a batch of one.

    Patients outside the analysis keep their places, so that trials of unequal sizes share a
    batch. They have no event, are in no risk set, and have covariates and residuals of 0.
    """

    time: Floats
    event: Flags
    covariates: Floats
    """(trials, covariates, patients), from `cox.standardize`."""
    strata: Strata
    resampling: Resampling
    factors: Mapping[str, Floats] = field(default_factory=dict)
    """The levels of the factors that tests stratify on by name."""
    terms: Mapping[str, Term] = field(default_factory=dict)
    """Those that tests are adjusted for by name."""
    randomized: Arrivals | None = None
    """For a real trial of which only a part is analysed. By default there is nobody else."""
    as_recorded: Callable[[int], AsRecorded] | None = None
    """By the trial's place in the batch."""
    competing: Flags | None = None
    """Whose time ends in a competing event, if anybody's can."""
    working_model: Sequence[Term] = ()
    """The terms behind `covariates`."""
    arrival: Floats | None = None
    """(patients,): numbers that sort as they came; all equal, or None, if that is not known."""
    are_copies: bool = False
    """All are one trial, which a `Comparison` will give different arms."""
    baselines: Callable[[Flags], Remembering] | None = None
    """From who is in the analysis, the owner of the work that reads no outcome."""
    _mask: Flags | None = None
    _enrolled: Flags | None = None
    """Whom the design randomized, if that is more than the patients in the analysis."""

    def restricted_to(self, wanted: Flags) -> "Trials":
        """The same trials, as if only the `wanted` of their patients had been randomized."""
        if wanted.all():
            return self
        included = self.included & wanted
        covariates = np.where(included[:, None], self.covariates, 0.0)
        return replace(
            self,
            event=self.event & included,
            competing=None if self.competing is None else self.competing & included,
            covariates=covariates,
            _mask=included,
            _enrolled=None if self._enrolled is None else self._enrolled & wanted,
        )

    def population(self, wanted: Flags) -> "Trials":
        """The same trials, with only the `wanted` analysed. The design still balanced them all."""
        return replace(self.restricted_to(wanted), _enrolled=self.enrolled)

    def with_patients_of(self, others: Iterable["Trials"]) -> "Trials":
        """The same trials, with everyone who is in the analysis at another look at them."""
        if len(every := [self, *(trials for trials in others if trials is not self)]) == 1:
            return self
        included = np.any([trials.included for trials in every], axis=0)
        enrolled = None if self._enrolled is None else np.any([t.enrolled for t in every], axis=0)
        return replace(self, _mask=included, _enrolled=enrolled)

    @cached_property
    def included(self) -> Flags:
        """Who is in the analysis."""
        return np.ones(self.time.shape, np.bool_) if self._mask is None else self._mask

    @cached_property
    def baseline(self) -> Remembering:
        """Every look, endpoint and θ with the same patients shares it."""
        return self.baselines(self.included) if self.baselines else Remembering()

    @property
    def enrolled(self) -> Flags:
        return self.included if self._enrolled is None else self._enrolled

    @property
    def competing_events(self) -> Flags:
        return np.zeros(self.time.shape, np.bool_) if self.competing is None else self.competing

    @cached_property
    def sizes(self) -> Integers:
        """(trials,): the patients in the analysis."""
        return count_in_rows(self.included)

    def terms_named(self, names: TermNames) -> Sequence[Term]:
        return self.working_model if names is True else [self.terms[name] for name in names]

    def members(self, trial: int) -> Integers:
        """The places of one trial's patients who are in the analysis, in arrival order."""
        return self.included[trial].nonzero()[0]

    def arrivals(self, trial: int) -> Arrivals:
        members = self.members(trial)
        if self.randomized is not None:
            return self.randomized._replace(places=self.randomized.places[members])
        if self._enrolled is None:
            return Arrivals(self.strata.of_trial(trial, members), np.arange(len(members)))
        everyone = self._enrolled[trial].nonzero()[0]
        return Arrivals(self.strata.of_trial(trial, everyone), np.searchsorted(everyone, members))

    def distinct(self) -> Iterator[tuple[int, slice]]:
        """Each trial that needs resamples of its own, with the trials that those serve."""
        if self.are_copies:
            yield 0, slice(None)
        else:
            yield from ((r, slice(r, r + 1)) for r in np.flatnonzero(self.sizes).tolist())

    def copies(self, trial: int, count: int) -> "Trials":
        """A batch that repeats one trial, and is not sorted or fitted again."""

        def repeat(array: Any) -> Any:
            return np.repeat(array[trial : trial + 1], count, axis=0)

        recorded, same = self.as_recorded, [trial] * count
        batch = Trials(
            repeat(self.time),
            repeat(self.event),
            repeat(self.covariates),
            self.strata.repeated(trial, count),
            replace(self.resampling, replicates=repeat(self.resampling.replicates)),
            {name: repeat(levels) for name, levels in self.factors.items()},
            {name: term.at(same) for name, term in self.terms.items()},
            self.randomized,
            recorded and (lambda _: recorded(trial)),
            None if self.competing is None else repeat(self.competing),
            [term.at(same) for term in self.working_model],
            self.arrival,
            are_copies=True,
            _mask=repeat(self.included),
            _enrolled=None if self._enrolled is None else repeat(self._enrolled),
        )
        for key, known in self.remembered():
            if isinstance(known, RiskSets | CoxFit):
                batch.remember(key, type(known)(*map(repeat, known)))
        return batch

    @property
    def risk_sets(self) -> RiskSets:
        return self.once("risk sets", lambda: sort_risk_sets(self.time, self.event, self.included))

    def risk_sets_within(self, stratified: Stratification) -> RiskSets:
        def gather() -> RiskSets:
            strata = self.strata
            if isinstance(stratified, tuple):
                factors = [self.factors[name] for name in stratified]
                strata = Strata.from_factors(factors, strata.codes.shape)
            return within_strata(self.risk_sets, self.event, strata.codes)

        return self.once(("risk sets", stratified), gather) if stratified else self.risk_sets

    def without_covariates(self, stratified: Stratification) -> tuple[RiskSets, CoxFit]:
        """The risk sets, pooled or within strata, and the fit on them in which all are alike."""
        sets, none = self.risk_sets_within(stratified), self.covariates[:, :0]
        if not stratified:
            return sets, self.fit("logrank")
        return sets, self.once(("stratified fit", stratified), lambda: fit_cox(none, sets))

    def fit(self, model: Model) -> CoxFit:
        """The Cox fit without treatment."""
        p = self.covariates.shape[1] if model == "score" else 0
        return self.once(("fit", p), lambda: fit_cox(self.covariates[:, :p], self.risk_sets))

    def residuals(self, model: Model) -> Floats:
        """(trials, patients): the fit's martingale residuals δ − exp(β̂'W) Λ̂(X)."""
        sets, share = self.risk_sets, self.fit(model).share
        return self.once(("residuals", model), lambda: martingale_residuals(sets, share))

    def design_strata(self, design: Design) -> Strata:
        """The strata that the design balanced. Independent coins (ν = 1) balance none."""
        if design.nu != 1:
            return self.strata
        return self.once("one stratum", lambda: Strata.from_factors([], self.strata.codes.shape))


@dataclass(frozen=True, eq=False)
class Comparison(Remembering):
    """One arm against the control, in each trial of a batch."""

    trials: Trials
    design: Design
    """The two-arm design that assigned these patients."""
    treated: Flags
    """(trials, patients). False for a patient outside the analysis."""
    effect: Floats | None = None
    """(trials,): the effect under test, on the scale of an estimate. By default, none."""

    def supposing(self, effect: Floats | float) -> "Comparison":
        """The same trials, to be tested against another effect."""
        supposed = replace(self, effect=np.full(len(self.treated), effect, float))
        supposed.remember("as observed", self.as_observed)
        return supposed

    @property
    def as_observed(self) -> "Comparison":
        """The owner of the fits and curves, which no supposed effect changes."""
        if self.effect is None:
            return self
        return self.once("as observed", lambda: replace(self, effect=None))

    def two_groups(self, stratified: Stratification) -> TwoGroups:
        sets, key = self.trials.risk_sets_within(stratified), ("two groups", stratified)
        return self.as_observed.once(key, lambda: TwoGroups.of(sets, self.treated))

    @property
    def pi(self) -> float:
        """The chance of treatment."""
        return self.design.allocation

    @cached_property
    def unassigned(self) -> Flags:
        """(trials,): a user's design failed in one of its resamples. The resamplers set it."""
        return np.zeros(len(self.treated), np.bool_)


def compare(trials: Trials, design: Design, arms: Arms, arm: int = 1) -> Comparison:
    """Compare `arm` with the control, leaving the patients of any other arm out."""
    pair = trials.restricted_to((arms == 0) | (arms == arm))
    return Comparison(pair, design.for_pair(arm), (arms == arm) & pair.included)
