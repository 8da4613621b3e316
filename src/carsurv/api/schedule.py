"""`carsurv.schedule`: a randomization list for every stratum."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import yaml
from pydantic import Field

from carsurv.analysis.design import stated_settings
from carsurv.api.secret_files import (
    NOT_CONCEALED,
    find_secret,
    require_new,
    save,
    table_bytes,
    table_path,
)
from carsurv.common.errors import argument_mistake
from carsurv.common.settings import Arguments, Whole
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Design
from carsurv.randomization.permuted_block import PermutedBlock
from carsurv.randomization.registry import make_design
from carsurv.reading.cells import label_key
from carsurv.reading.patients.arms import (
    LevelsByFactor,
    TreatedArms,
    distinct_names,
    treated_labels,
)
from carsurv.reading.patients.settings import Value

MOST_ROWS, MOST_STRATA = 1_000_000, 10_000
_COLUMNS = "number", "block", "block_size", "arm"


class _Scheduling(Arguments):
    strata: LevelsByFactor | None
    n: Annotated[Whole, Field(ge=1, le=MOST_ROWS)]
    weak_seed: bool
    control: Value
    treated: TreatedArms


def _distinct(values: Sequence[Any], key: str, what: str) -> list[str]:
    """As text. Two that a trial's file would be read as one are refused."""
    try:
        return distinct_names(values, what, label_key)
    except ValueError as error:
        raise argument_mistake(str(error), key) from None


def _factors(strata: Mapping[Any, Sequence[Any]]) -> dict[str, list[str]]:
    names = _distinct([*strata, *_COLUMNS], "strata", "the list's columns")
    levels = (_distinct(each, "strata", f"the levels of {name}") for name, each in strata.items())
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


def schedule(
    *,
    design: Design | str,
    n: int,
    seed: int | None = None,
    seed_file: str | PathLike[str] | None = None,
    weak_seed: bool = False,
    strata: Mapping[str, Sequence[Any]] | None = None,
    control: Any = "control",
    treated: Any = "treated",
    out: str | PathLike[str] | None = None,
    force: bool = False,
) -> pd.DataFrame:
    """Make a randomization list. It does not conceal the allocation.

    A stratum's rows depend only on the seed, the design and its own levels. So a longer list, or
    one with further strata, has the same rows first in each.

    Parameters
    ----------
    design
        One that works within strata: not minimization, for which there is `allocate`.
    n
        The rows in each stratum. Its last block is completed.
    seed, seed_file
        A whole number of 20 digits or more, or else the file that holds it, such as an earlier
        list's record. For a new list a missing file is made. With neither, the seed is new.
    weak_seed
        Accept a shorter seed, since the trial has begun with it.
    strata
        Each factor's levels, such as ``{"site": ["A", "B"]}``.
    control, treated
        The labels of the arms. With several, `treated` is a list; one label gets their numbers.
    out
        A new .csv or .xlsx file. The record goes beside it, with .yaml added to its name.
    force
        Replace those files, if they are there.

    Returns
    -------
    pandas.DataFrame
        A column for each factor, and ``number``, ``block``, ``block_size`` and ``arm``.
        ``attrs["record"]`` has the settings and the seed, and ``attrs["warnings"]`` any warnings.
    """
    given, path = _Scheduling.among(locals()), None if out is None else table_path(out, "list")
    files = [path, _record_path(path)] if path else []
    for each in files:
        require_new(each, force)
    secret = find_secret(seed, seed_file, given.weak_seed, any(each.exists() for each in files))
    factors = _factors(given.strata or {})
    if not (procedure := make_design(stated_settings(design))).works_within_strata:
        cause = f"{procedure.method} may depend on the patients of other strata, so it has no list"
        raise argument_mistake(f"{cause}; `allocate` gives each patient's arm", "design")
    count, longest = (
        math.prod(map(len, factors.values())),
        max(getattr(procedure, "block_size", [1])),
    )
    if count > MOST_STRATA or count * (given.n + longest - 1) > MOST_ROWS:
        raise argument_mistake(f"the limits are {MOST_STRATA:,} strata and {MOST_ROWS:,} rows", "n")
    others = treated_labels(given.treated, procedure.arms - 1)
    labels = _distinct([given.control, *others], "treated", "the arms")
    places = (dict(zip(factors, levels, strict=True)) for levels in product(*factors.values()))
    parts = (pd.DataFrame(_of_stratum(procedure, secret.seed, each, given.n)) for each in places)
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
