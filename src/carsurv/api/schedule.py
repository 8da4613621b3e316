"""Arms that are drawn all at once: a list for every stratum, or the patients of a table."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import yaml
from pydantic import Field

from carsurv.analysis.design import fitting_design, stated_settings
from carsurv.analysis.plan import DesignName, Seed
from carsurv.api.secret_files import (
    NOT_CONCEALED,
    SeedSettings,
    find_secret,
    require_new,
    save,
    table_path,
)
from carsurv.common.errors import argument_mistake
from carsurv.common.settings import Arguments, FileName, Whole, setting, with_keywords
from carsurv.data.cells import label_key
from carsurv.data.columns.covariates import read_named_factor, strata_of
from carsurv.data.columns.times import DateOrder, read_arrival
from carsurv.data.patients.arms import LevelsByFactor, TreatedArms, distinct_names, treated_labels
from carsurv.data.patients.for_plugins import numbers_for_design, with_covariates
from carsurv.data.patients.missing import missing_error
from carsurv.data.patients.settings import ColumnName, Names, Value, as_source
from carsurv.document.spreadsheets import table_bytes
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.permuted_block import PermutedBlock
from carsurv.randomization.registry import make_design

MOST_ROWS, MOST_STRATA = 1_000_000, 10_000
_COLUMNS = "number", "block", "block_size", "arm"


class ListSettings(SeedSettings):
    design: DesignName = setting(..., "permuted_block, biased_coin, urn, big_stick or simple.")
    strata: LevelsByFactor = setting({}, "Each factor's levels.")
    n: Annotated[Whole, Field(ge=1, le=MOST_ROWS)] = setting(
        ..., "The rows in each stratum. Its last block is completed."
    )
    out: FileName = setting(
        None, "A new .csv or .xlsx file. Its record has .yaml added to the name."
    )
    force: bool = setting(False, "Replace the list and its record, if they are there.")
    control: Value = setting("control", "The control arm's label.")
    treated: TreatedArms = setting(
        ("treated",), "The other arms' labels, in the order of any ratio. One gets their numbers."
    )


def _distinct(values: Sequence[Any], key: str, what: str) -> list[str]:
    """As text. Two that a trial's file would be read as one are refused."""
    try:
        return distinct_names(values, what, label_key)
    except ValueError as error:
        raise argument_mistake(str(error), key) from None


def _factors(strata: Mapping[Any, Sequence[Any]]) -> dict[str, list[str]]:
    names = _distinct([*strata, *_COLUMNS], "strata", "the list's columns")
    levels = (
        _distinct(stratum, "strata", f"the levels of {name}") for name, stratum in strata.items()
    )
    return dict(zip(names, levels, strict=False))


def _of_stratum(design: Design, seed: int, place: dict[str, str], n: int) -> dict[str, Any]:
    """Its random numbers follow from its own name, and from no other stratum or length."""
    stream = Stream.named(seed, "schedule", sorted(map(_key_of, place.items())))
    blocks: dict[str, Any] = dict.fromkeys(("block", "block_size"), pd.NA)
    if isinstance(design, PermutedBlock):
        sizes = design.block_sizes(stream.words(0, n)[:, 0], n)
        numbers = np.repeat(np.arange(1, len(sizes) + 1), sizes)
        blocks, n = {"block": numbers, "block_size": np.repeat(sizes, sizes)}, sum(sizes)
    alone = np.zeros(n, np.uint32), np.zeros((1, 0), np.uint32)
    arms = design.assign_arms(*alone, stream.words(0, n))[:, 0]
    return place | {"number": np.arange(1, n + 1), **blocks, "arm": arms}


def _key_of(pair: tuple[str, str]) -> list[str]:
    return [*map(label_key, pair)]


def _record_path(path: Path) -> Path:
    return path.with_name(f"{path.name}.yaml")


@with_keywords(ListSettings.model_fields)
def schedule(**settings: Any) -> pd.DataFrame:
    """Make a randomization list. It does not conceal the allocation.

    A stratum's rows depend only on the seed, the design and its own levels. So a longer list, or
    one with further strata, has the same rows first in each. `strata` is a mapping such as
    ``{"site": ["A", "B"]}``. With no seed, a new one is made.

    The list has a column for each factor, and ``number``, ``block``, ``block_size`` and ``arm``.
    ``attrs["record"]`` has the settings and the seed, and ``attrs["warnings"]`` any warnings.

    Parameters
    ----------
    """
    given = ListSettings.checked(**settings)
    path, force = None if given.out is None else table_path(given.out, "list"), given.force
    files = [path, _record_path(path)] if path else []
    for target in files:
        require_new(target, force)
    secret = find_secret(given, any(file.exists() for file in files))
    factors = _factors(given.strata)
    if not (procedure := make_design(stated_settings(given.design))).works_within_strata:
        cause = f"{procedure.method} may depend on the patients of other strata, so it has no list"
        raise argument_mistake(f"{cause}; `allocate` gives each patient's arm", "design")
    count = math.prod(map(len, factors.values()))
    longest = max(getattr(procedure, "block_size", [1]))
    if count > MOST_STRATA or count * (given.n + longest - 1) > MOST_ROWS:
        raise argument_mistake(f"the limits are {MOST_STRATA:,} strata and {MOST_ROWS:,} rows", "n")
    others = treated_labels(given.treated, procedure.arms - 1)
    labels = _distinct([given.control, *others], "treated", "the arms")
    places = (dict(zip(factors, levels, strict=True)) for levels in product(*factors.values()))
    parts = (pd.DataFrame(_of_stratum(procedure, secret.seed, place, given.n)) for place in places)
    rows = pd.concat(parts, ignore_index=True).astype({"block": "Int64", "block_size": "Int64"})
    rows["arm"] = np.array(labels, object)[rows["arm"]]
    record: dict[str, Any] = {
        "design": procedure.settings(),
        "strata": factors,
        "n": given.n,
        "seed": secret.seed,
    }
    record |= {"control": labels[0], "treated": labels[1:], "rows": len(rows)}
    record |= {"carsurv": version("carsurv"), "warning": NOT_CONCEALED}
    contents = {}
    if path:
        contents[path] = table_bytes(rows, path, "schedule")
        record |= {"file": path.name, "sha256": hashlib.sha256(contents[path]).hexdigest()}
        text = yaml.safe_dump(record, sort_keys=False, allow_unicode=True, default_flow_style=None)
        contents[_record_path(path)] = text.encode()
    # A seed's file that is named as the record is that record.
    save(contents | {k: v for k, v in secret.new_file.items() if k not in contents}, force)
    rows.attrs |= {"record": record, "warnings": secret.warnings}
    return rows


class _Randomizing(Arguments):
    strata: Names
    covariates: Names
    order: ColumnName | None
    date_order: DateOrder | None
    seed: Seed
    treated: TreatedArms


def randomize(
    data: pd.DataFrame,
    *,
    design: Design | str,
    seed: int,
    strata: str | Sequence[str] = (),
    covariates: str | Sequence[str] = (),
    order: str | None = None,
    date_order: DateOrder | None = None,
    control: Any = "control",
    treated: Any = "treated",
) -> pd.Series:
    """Assign patients to arms, reproducibly.

    An assignment depends only on the seed, the design and the patients up to that one, so adding
    later patients changes no earlier assignment. Whoever knows the seed can predict the next.
    Correcting a patient's factor changes later arms, so in a running trial use `allocate`.

    Parameters
    ----------
    data
        One row for each patient.
    design
        A design, or a method's name for its default settings.
    seed
        A whole number from 0 up.
    strata
        The columns to balance.
    covariates
        Columns of numbers, for a plug-in design that balances them.
    order
        A column of numbers or dates that gives the order of arrival. By default, the row order.
    date_order
        Where the day and the month stand, if the dates could be read in two ways.
    control, treated
        The labels of the arms. With several, `treated` is a list; one label gets their numbers.

    Returns
    -------
    pandas.Series
        Each patient's arm, with the index of `data`.
    """
    source, given = as_source(data), _Randomizing.among(locals())
    procedure, order = fitting_design(design, given.strata, given.covariates), given.order
    labels = [control, *treated_labels(given.treated, procedure.arms - 1)]
    stream = Stream.named(given.seed, "randomize")
    factors = [read_named_factor(source, name) for name in given.strata]
    arrival = read_arrival(source, order, given.date_order) if order else np.zeros(len(data))
    columns = [(factor.name, factor.values) for factor in factors]
    for name, values in (*columns, (str(order), arrival)):
        if np.isnan(values).any():
            raise missing_error(source, name, np.isnan(values))
    rows, arms = np.argsort(arrival, kind="stable"), np.zeros(len(data), np.uint8)
    if len(rows):
        numbers = numbers_for_design(source, given.covariates).values()
        crossed = with_covariates(strata_of(factors, rows)[0], (values[rows] for values in numbers))
        arms[rows] = procedure.assign_trials(crossed, stream.words(0, len(rows)))[0]
    return pd.Series([labels[arm] for arm in arms], data.index, name="arm")
