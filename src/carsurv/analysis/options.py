"""The settings of `analyze` and `randomize`, from Python or from the command line."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, ValidationError

from carsurv.analysis.survival_curve import ConfidenceType
from carsurv.common.caller import argument, argument_name
from carsurv.common.errors import InputError
from carsurv.common.settings import Number, Settings, Whole, argument_error, parse_number
from carsurv.decisions.multiplicity import Multiplicity
from carsurv.decisions.spending import AnySpending, Spending
from carsurv.decisions.stopping import Futility, StoppingRule
from carsurv.inference.effects.hazard_ratio import Ties
from carsurv.inference.result import Alternative
from carsurv.inference.statistics.survival_difference import Horizon
from carsurv.inference.testing.naming import from_argument
from carsurv.inference.testing.running import INTERVAL_ALPHA
from carsurv.inference.testing.test import Test, factors_of
from carsurv.numerics.boundaries import MOST_LOOKS
from carsurv.reading.columns.dates import DateOrder
from carsurv.reading.columns.units import TimeUnit
from carsurv.reading.patients.roles import ColumnRoles
from carsurv.reading.table.source import Decimal

MOST_TIMES = 20
USUAL_RESAMPLES = 10_000


def usual_alpha(side: Alternative) -> float:
    return INTERVAL_ALPHA if side == "two-sided" else INTERVAL_ALPHA / 2


class Arguments(Settings):
    @classmethod
    def checked(cls, **values: Any) -> Self:
        try:
            return cls(**values)
        except ValidationError as error:
            raise argument_error(error) from None


def _confidence(value: Any) -> float:
    """0.9, 90 and 90% are the same."""
    number = parse_number(str(value).removesuffix("%"))
    share = number / 100 if number >= 50 or str(value).endswith("%") else number
    if not 0.5 <= share <= 0.99999:
        raise ValueError(f"expected a level from 0.5 to 0.99999, such as 0.9 or 90%, not {value}")
    return share


_Times = Annotated[tuple[Horizon, ...], Field(max_length=MOST_TIMES)]


class Options(Arguments):
    tests: tuple[str, ...] = ()
    alternative: Alternative = "two-sided"
    ties: Ties = "breslow"
    resamples: Annotated[Whole, Field(ge=2, le=10_000_000)] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    multiplicity: Multiplicity | None = None
    primary: str | None = None
    confidence: Annotated[float, BeforeValidator(_confidence)] = 0.95
    confidence_type: ConfidenceType = "log-log"
    survival_at: _Times = ()
    tau: _Times = ()

    @property
    def first_resamples(self) -> int:
        return self.resamples or USUAL_RESAMPLES

    @property
    def alphas(self) -> list[float]:
        """What a p-value is set against: the usual level, and that of the intervals."""
        sides = 1 if self.alternative == "two-sided" else 2
        return [usual_alpha(self.alternative), round(1 - self.confidence, 12) / sides]

    @cached_property
    def chosen(self) -> dict[str, Test]:
        """The tests that were asked for, by their text."""
        return from_argument(self.tests)

    @cached_property
    def planned(self) -> dict[str, Test]:
        """The `primary` test by its text, if there is one."""
        tests = from_argument([self.primary] if self.primary else [], argument="primary")
        if len(tests) > 1:
            raise InputError(f"{argument_name('primary')}: name one test")
        return tests

    @property
    def factors(self) -> list[str]:
        """The columns that those stratify on by name."""
        return factors_of((self.chosen | self.planned).values())

    @property
    def has_plugin_test(self) -> bool:
        return any(test.statistic.is_plugin for test in (self.chosen | self.planned).values())

    def settings(self) -> dict[str, Any]:
        """Those that the results do not show."""
        shown = {"tests", "multiplicity", "primary", "survival_at", "tau"}
        return self.model_dump(exclude=shown) | {"resamples": self.first_resamples}


def _futility_settings(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    key, _, values = value.partition("=")
    if not values:
        raise ValueError("write z=0,-0.5 or hazard_ratio=1,0.9, with a value for each interim look")
    return {key.strip().replace("-", "_"): [each.strip() for each in values.split(",")]}


class Monitoring(Arguments):
    looks: Annotated[tuple[Any, ...], Field(max_length=MOST_LOOKS)]
    planned_events: Annotated[Whole, Field(ge=1)]
    spending: AnySpending = Spending()
    futility: Annotated[Futility, BeforeValidator(_futility_settings)] | None = None
    alpha: Annotated[Number, Field(gt=0, le=0.5)] | None = None
    final: bool = False
    first_day: Annotated[Whole, Field(ge=0, le=1)] | None = None

    @classmethod
    def if_asked(
        cls, columns: ColumnRoles, options: Options, looks: Sequence[Any], **values: Any
    ) -> Self | None:
        """None without looks. The `values` that were not given are None or False."""
        given = {
            key: value for key, value in values.items() if value is not None and value is not False
        }
        if not looks:
            unused = list(given)
            if columns.entry and not options.has_plugin_test:
                unused.insert(0, "entry")
            if unused:
                cause = f"is for monitoring, which needs {argument('looks')}"
                raise InputError(f"{argument(unused[0])} {cause}")
            return None
        if not (columns.entry or columns.start):
            raise InputError(
                f"{argument('looks')} needs each patient's date of entry: {argument('entry')}, or "
                f"{argument('start')} and {argument('end')} in place of {argument('time')}"
            )
        if "first_day" in given and not columns.entry:
            cause = f"is for {argument('entry')}, since {argument('end')} has the dates themselves"
            raise InputError(f"{argument('first_day')} {cause}")
        if "planned_events" not in given:
            raise InputError(f"{argument('looks')} needs {argument('planned_events')}")
        return cls.checked(looks=looks, **given)

    @property
    def rule(self) -> StoppingRule:
        return StoppingRule(self.spending, self.futility)

    def settings(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"looks"}, exclude_none=True)


class Reading(Arguments):
    drop_missing: bool | None = False
    date_order: DateOrder | None = None
    decimal: Decimal | None = None
    time_unit: TimeUnit | None = None
    convert_to: TimeUnit | None = None
