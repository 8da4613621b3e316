"""A study's replicates for its user: wide, with columns for each test, or long, with rows."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from carsurv.inference.result import PVALUE_FIELDS, Alternative, Result
from carsurv.inference.statistics.statistic import Estimate
from carsurv.simulation.large_samples import CellTruths, Truths
from carsurv.simulation.study.grid import COORDINATES, Dimensions, cells
from carsurv.simulation.study.model import StudyFile

_OF_TRUTH = [*COORDINATES, "title", "arm", "look"]
_TARGET = ["test", "endpoint", "population"]


class StoredRows(NamedTuple):
    rows: pd.DataFrame
    columns: Mapping[str, Mapping[str, str]]
    """As `Manifest.columns`, for the tests that these rows are wanted for."""


@dataclass(frozen=True)
class StudyFacts:
    """What the tables need of the study file. A folder's index keeps it."""

    name: str
    dimensions: Dimensions
    alternative: Alternative = "two-sided"
    targets: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """The `_TARGET` of each stored test, by its title."""
    truths: Sequence[Sequence[Any]] = ()
    """Each has the values of `_OF_TRUTH`, and then the true effect."""

    @classmethod
    def of(cls, file: StudyFile, study: str, truths: Mapping[str, Truths]) -> "StudyFacts":
        """Without the `truths` it has none."""
        known, targets, effects = CellTruths(file, study, truths), dict[str, list[str]](), {}
        for cell in cells(file, study):
            targets |= {key: [run.name, run.endpoint, run.where] for key, run in cell.runs.items()}
            for test, hypothesis in product(cell.tests, cell.hypotheses.values()):
                run = cell.run_for(test, hypothesis)
                if truths and run.test.estimates:
                    look = hypothesis.last_look(cell.scenario.case.looks) + 1
                    place = *cell.coordinates, run.title, hypothesis.arm, look
                    effects[place] = known.effect(cell, run.test, hypothesis)[0]
        found = [[*place, effect] for place, effect in effects.items() if np.isfinite(effect)]
        return cls(study, Dimensions.of(file, study), file.levels(study)[0][0], targets, found)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "StudyFacts":
        return replace(cls(**data), dimensions=Dimensions(**data["dimensions"]))

    @classmethod
    def guessed(cls, name: str, pieces: Sequence[StoredRows]) -> "StudyFacts":
        """As far as the rows themselves tell."""
        texts = (text for rows, _ in pieces for text in rows["parameters"].unique())
        names = (name for text in texts for name in Dimensions.values_in(text))
        return cls(name, Dimensions([*dict.fromkeys(names)]))


def _tidy(whole: pd.DataFrame) -> pd.DataFrame:
    """Without a look or an arm that is the same throughout."""
    whole = whole.astype(dict.fromkeys(COORDINATES[:3], "category"))
    return whole.drop(columns=[name for name in ("look", "arm") if (whole[name] == 1).all()])


@dataclass(frozen=True)
class ReplicateTables:
    pieces: Sequence[StoredRows]
    about: StudyFacts

    def wide(self) -> pd.DataFrame:
        whole = _tidy(pd.concat(rows for rows, _ in self.pieces))
        keys = [name for name in (*COORDINATES, "replicate", "look", "arm") if name in whole]
        if whole.duplicated(keys).any():  # A replicate's tests were simulated at different times.
            whole = whole.groupby(keys, observed=True, as_index=False).first()
        return self.about.dimensions.in_frame(whole.sort_values(keys, ignore_index=True))

    def _by_test(self, piece: StoredRows) -> Iterator[pd.DataFrame]:
        for title, columns in piece.columns.items():
            # A test that its design omits has neither a statistic nor a failure.
            rows = piece.rows.dropna(how="all", subset=[columns["statistic"], columns["failure"]])
            own = {field: rows[column] for field, column in columns.items()}
            stored = {side: own[f].to_numpy() for side, f in PVALUE_FIELDS.items() if f in own}
            result = Result(own["statistic"].to_numpy(), np.zeros(len(rows), np.int8), stored)
            estimate = own.get("estimate", pd.Series(np.nan, rows.index))
            yield rows[[*COORDINATES, "replicate", "look", "arm"]].assign(
                title=title,
                statistic=result.statistic,
                pvalue=result.pvalue(self.about.alternative),
                **{f: own.get(f, estimate).where(np.isfinite(estimate)) for f in Estimate._fields},
                failure=own["failure"].astype("string").fillna(""),
            )

    def long(self) -> pd.DataFrame:
        about = self.about
        whole = pd.concat(rows for piece in self.pieces for rows in self._by_test(piece))
        whole = whole.astype(dict.fromkeys(COORDINATES[:3], str))
        truths = pd.DataFrame(about.truths, columns=[*_OF_TRUTH, "truth"])
        truths = truths.astype(whole.dtypes[_OF_TRUTH].to_dict() | {"truth": float})
        titles = [*dict.fromkeys([*about.targets, *whole["title"].unique()])]
        targets = [[title, *about.targets.get(title, [title, "", ""])] for title in titles]
        named = pd.DataFrame(targets, columns=["title", *_TARGET]).reset_index(names="place")
        whole = _tidy(whole.merge(truths, "left", _OF_TRUTH).merge(named, "left", "title"))
        keys = [name for name in (*COORDINATES, "replicate", "look", "arm") if name in whole]
        whole = whole.sort_values([*keys, "place"], ignore_index=True)
        columns = ["study", *keys, *(key for key in _TARGET if named[key].any())]
        columns += ["statistic", "pvalue", "alternative", *Estimate._fields, "truth", "failure"]
        whole = whole.assign(study=about.name, alternative=about.alternative)
        return about.dimensions.in_frame(whole[columns])
