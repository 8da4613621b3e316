"""`carsurv.allocate` gives the next patient's arm, and `carsurv.audit` checks those so far."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from carsurv.analysis.design import fitting_design
from carsurv.api.allocation import Allocation, Audit
from carsurv.api.secret_files import (
    NOT_CONCEALED,
    find_secret,
    require_new,
    save,
    table_bytes,
    table_path,
)
from carsurv.common.caller import argument
from carsurv.common.errors import InputError, argument_mistake, counted, unknown
from carsurv.common.notes import notes_and_warnings, taking_notes
from carsurv.common.settings import Arguments
from carsurv.numerics.arrays import Flags
from carsurv.numerics.streams import Stream
from carsurv.plugins.designs import PluginDesign
from carsurv.randomization.design import Design
from carsurv.randomization.next_patient import goes_by_counts, replay
from carsurv.reading.cells import ColumnLabel, folded
from carsurv.reading.columns.covariates import strata_of
from carsurv.reading.columns.times import DateOrder
from carsurv.reading.files.opening import read_table
from carsurv.reading.patients.arms import LevelsByFactor, TreatedArms
from carsurv.reading.patients.rows import patient_name
from carsurv.reading.patients.settings import (
    ColumnName,
    ColumnRoles,
    Conditions,
    Names,
    OptionalName,
    Value,
)
from carsurv.reading.patients.so_far import read_so_far, virtual_numbers, with_patient

MOST_PATIENTS = 100_000
VIRTUAL_ARM = "virtual_arm"


class _Allocating(Arguments):
    treatment: ColumnName
    strata: Names
    stratum: LevelsByFactor | None
    patient: dict[Any, Value] | None = None
    weak_seed: bool
    control: Value
    treated: TreatedArms
    virtual_arm: OptionalName
    order: OptionalName
    date_order: DateOrder | None
    where: Conditions
    id: Names | None
    sheet: str | None
    encoding: str | None

    def roles(self) -> ColumnRoles:
        levels = self.stratum or {}
        keys = {key: value for key, value in self if key in ColumnRoles.model_fields}
        labels = {
            name: ColumnLabel.model_construct(levels=dict.fromkeys(each, ""))
            for name, each in levels.items()
        }
        keys |= {"strata": self.strata or tuple(levels), "labels": labels}
        return ColumnRoles.model_construct(**keys)


def _design_by_counts(stated: Design | str, strata: Sequence[str]) -> Design:
    design = fitting_design(stated, strata)
    if not (design.is_plugin or goes_by_counts(design, len(strata))):
        cause = f"{design.method} goes by more than the arms so far; `schedule` writes its list"
        raise argument_mistake(cause, "design")
    return design


class _Trial:
    """The recorded patients and any new one, with what the design and the seed give each."""

    def __init__(self, arguments: Mapping[str, Any], has_new_patient: bool) -> None:
        """The `arguments` are those of `allocate` or `audit`."""
        if isinstance(strata := arguments["strata"], Mapping) and not arguments["stratum"]:
            arguments = {**arguments, "stratum": strata}  # As `schedule` takes them.
        given, seeds = _Allocating.among(arguments), (arguments["seed"], arguments["seed_file"])
        if all(each is None for each in seeds):
            advice = "it is made for the trial's first patient"
            raise InputError(f"name the seed's file with {argument('seed_file')}; {advice}")
        self.virtual_column = given.virtual_arm or VIRTUAL_ARM
        with taking_notes() as notes:
            self._read(arguments["data"], given, arguments["design"])
        self._notes, self._warnings = notes_and_warnings(notes)
        self.count = len(self.so_far.arms)
        if not (self.count or has_new_patient):
            raise InputError(f"{self.source.name}: there are no patients")
        self.secret = find_secret(*seeds, given.weak_seed, has_begun=self.count > 0)
        self.factors = self.so_far.factors
        if has_new_patient:
            self.factors = with_patient(self.so_far, given.patient or {})
        stream = Stream.named(self.secret.seed, "allocate")
        words = stream.words(0, self.count + has_new_patient)[:, 0]
        crossed, arms = strata_of(self.factors, np.arange(len(words)))[0], self.so_far.arms
        if isinstance(self.design, PluginDesign):
            self.replay = self.design.replay(crossed, arms, words)
        else:
            self.replay = replay(self.design, crossed, arms, self.so_far.virtual_arms, words)
        self.seed_arms = np.array(self.design.virtual_arms)[self.replay.by_seed]

    def _read(self, data: Any, given: _Allocating, design: Design | str) -> None:
        roles = given.roles()
        names = [*roles.names, self.virtual_column]
        source = read_table(data, names, given.sheet, None, given.encoding)
        if len(source.frame) > MOST_PATIENTS:
            raise InputError(f"{source.name}: the limit is {MOST_PATIENTS:,} rows")
        self.roles = roles = roles.found_in(source)
        if given.virtual_arm:
            source.position(given.virtual_arm)
        for name in roles.labels:
            if folded(name) not in map(folded, roles.strata):
                raise argument_mistake(unknown("factor", name, roles.strata), "stratum")
        self.design = _design_by_counts(design, roles.strata)
        self.so_far = read_so_far(source, roles, self.design, self.virtual_column)
        self.source = self.so_far.source

    @property
    def differs(self) -> Flags:
        return self.replay.by_seed[: self.count] != self.replay.taken

    @property
    def lacks_virtual_arm(self) -> Flags:
        """The patients who have none on record, though their arm has several."""
        parts = np.bincount(self.design.virtual_arms)
        return (self.so_far.virtual_arms < 0) & (parts[self.so_far.arms] > 1)

    def virtual_number(self, position: int) -> int | None:
        is_shown = self.design.has_virtual_arms and position >= 0
        return int(virtual_numbers(self.design, position)) if is_shown else None

    def differences(self) -> list[dict[str, Any]]:
        source, identifier, labels = self.source, self.so_far.identifier, self.so_far.labels
        return [
            {
                "number": row + 1,
                "place": source.places([source.frame.index[row]]),
                "patient": patient_name(source, identifier, row) if identifier else None,
                "arm": labels[self.so_far.arms[row]],
                "virtual_arm": self.virtual_number(self.so_far.virtual_arms[row]),
                "seed_arm": labels[self.seed_arms[row]],
                "seed_virtual_arm": self.virtual_number(self.replay.by_seed[row]),
            }
            for row in np.flatnonzero(self.differs).tolist()
        ]

    def disagreement(self) -> str:
        what = "arm or virtual arm" if (self.so_far.virtual_arms >= 0).any() else "arm"
        return (
            f"This seed gives another {what} to {self.differs.sum():,} of the "
            f"{counted(self.count, 'recorded patient')}, in {self.source.places_of(self.differs)}. "
            "A corrected factor can cause that. Otherwise check the seed, the design and the arms' "
            "order, that no row is missing, and that the rows are in order or have an "
            f"{argument('order')}"
        )

    def notes(self) -> list[str]:
        notes = [*self._notes, f"Design: {self.design}."]
        if self.count and not self.differs.any():
            notes.append("Every recorded arm is the one that this seed gives.")
        return notes

    def warnings(self) -> list[str]:
        differing = [f"{self.disagreement()}."] if self.differs.any() else []
        return [*self._warnings, *self.secret.warnings, *differing]

    def counts(self) -> dict[str, Any]:
        """Of the recorded patients, by arm: those who share the new one's levels, and all."""
        groups = {}
        for factor in self.factors:
            *earlier, level = factor.values.astype(int)
            groups[f"{factor.name} = {factor.shown.names[level]}"] = np.equal(earlier, level)
        if len(groups) > 1:
            groups["In the stratum"] = np.all([*groups.values()], axis=0)
        groups["In all"] = np.ones(self.count, bool)
        arms, width = self.so_far.arms, self.design.arms
        return {name: np.bincount(arms[rows], minlength=width) for name, rows in groups.items()}

    def table(self) -> pd.DataFrame:
        """Categories go by their names, since a CSV file keeps no labels of codes."""
        source, roles, labels = self.source, self.roles, np.array(self.so_far.labels, object)
        named = [*self.so_far.identifier, *map(source.position, filter(None, [roles.order]))]
        rows = source.frame.iloc[:, list(dict.fromkeys(named))].copy()
        for each in self.factors:
            rows[each.name] = np.array(each.levels, object)[each.values.astype(int)]
        rows[roles.treatment] = labels[self.so_far.arms]
        if self.design.has_virtual_arms:
            rows[self.virtual_column] = virtual_numbers(self.design, self.replay.taken)
        rows["allocation_number"] = np.arange(1, self.count + 1)
        rows["probability"] = self.replay.chances[np.arange(self.count), self.so_far.arms]
        rows["seed_arm"], rows["agrees"] = labels[self.seed_arms], ~self.differs
        return rows.iloc[np.argsort(source.positions)]


def allocate(
    data: pd.DataFrame | str | PathLike[str],
    *,
    treatment: str,
    design: Design | str,
    seed: int | None = None,
    seed_file: str | PathLike[str] | None = None,
    weak_seed: bool = False,
    strata: str | Sequence[str] | Mapping[str, Sequence[Any]] = (),
    stratum: Mapping[str, Sequence[Any]] | None = None,
    patient: Mapping[str, Any] | None = None,
    control: Any = None,
    treated: Any = None,
    virtual_arm: str | None = None,
    order: str | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    date_order: DateOrder | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Allocation:
    """Give the next patient's arm, from the arms that are recorded. It does not conceal it.

    Parameters
    ----------
    data
        The earlier patients, as a DataFrame or a file. It is only read.
    treatment, strata
        The column of their arms, and those that the design balances.
    design
        Any but permuted blocks, for which there is `schedule`.
    seed, seed_file
        The same for the whole trial: a whole number of 20 digits or more, or else the file that
        holds it. For the first patient a missing file is made.
    weak_seed
        Accept a shorter seed, since the trial has begun with it.
    stratum
        The levels of some factors or of all, such as ``{"site": ["A", "B"]}``. Without them, a
        level that no earlier patient has is refused. With no `strata`, these are the factors.
    patient
        The new patient's value of each factor.
    control, treated
        The arms' labels, in the design's order. Arms that are numbered 0, 1, ... need neither, and
        of two arms the control is enough, once each arm has a patient.
    virtual_arm
        The column of virtual arms, if it is not called ``virtual_arm``.
    order
        The order of allocation, if not the rows': numbers, dates or identifiers such as P001.
    where, id, date_order, sheet, encoding
        As for `analyze`.
    """
    trial = _Trial(locals(), has_new_patient=True)
    if trial.differs.any() and trial.lacks_virtual_arm.any():
        raise InputError(
            f"{trial.source.name}: the virtual arms that are not recorded cannot be found again. "
            f"{trial.disagreement()}. If all is right, have `audit` with {argument('out')} write "
            f"the column {trial.virtual_column} once, and add it to the file"
        )
    save(trial.secret.new_file)

    def by_arm(values: Any) -> dict[str, Any]:
        return dict(zip(trial.so_far.labels, values.tolist(), strict=True))

    notes, imbalances = trial.notes(), trial.replay.imbalances
    notes += [
        f"Made a seed in {path}. Keep it for the whole trial." for path in trial.secret.new_file
    ]
    if trial.design.has_virtual_arms:
        notes.append(f"It balances virtual arms. Record each in the column {trial.virtual_column}.")
    return Allocation(
        arm=trial.so_far.labels[trial.seed_arms[-1]],
        virtual_arm=trial.virtual_number(trial.replay.by_seed[-1]),
        number=trial.count + 1,
        probabilities=by_arm(trial.replay.chances[-1]),
        imbalances=None if imbalances is None else by_arm(imbalances),
        counts={name: by_arm(each) for name, each in trial.counts().items()},
        differences=trial.differences(),
        notes=notes,
        warnings=[*trial.warnings(), NOT_CONCEALED],
    )


def audit(
    data: pd.DataFrame | str | PathLike[str],
    *,
    treatment: str,
    design: Design | str,
    seed: int | None = None,
    seed_file: str | PathLike[str] | None = None,
    weak_seed: bool = False,
    strata: str | Sequence[str] | Mapping[str, Sequence[Any]] = (),
    stratum: Mapping[str, Sequence[Any]] | None = None,
    control: Any = None,
    treated: Any = None,
    virtual_arm: str | None = None,
    order: str | None = None,
    where: Mapping[str, Any] | str | Sequence[str] | None = None,
    id: str | Sequence[str] | None = None,
    date_order: DateOrder | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    out: str | PathLike[str] | None = None,
    force: bool = False,
) -> Audit:
    """Set each recorded arm beside the one that `allocate` gives after the patients before it.

    The keywords that are not listed here are those of `allocate`.

    Parameters
    ----------
    out
        A new .csv or .xlsx file for the table of all the patients, with their virtual arms.
    force
        Replace that file, if it is there.
    """
    trial = _Trial(locals(), has_new_patient=False)
    patients, notes = trial.table(), trial.notes()
    if trial.differs.any() and (lacking := int(trial.lacks_virtual_arm.sum())):
        notes.append(
            f"The virtual arms of {counted(lacking, 'patient')} are not on record. Those in the "
            "table fit the file as it now stands, and may not be the ones that were drawn."
        )
    if out is not None:
        path = table_path(out, "table")
        inputs = (Path(each) for each in (data, seed_file) if isinstance(each, str | PathLike))
        if path.exists() and any(map(path.samefile, inputs)):
            raise argument_mistake(f"{path} is being read; choose another name", "out")
        require_new(path, force)
        save({path: table_bytes(patients, path, "audit")}, force)
        notes.append(f"Wrote {counted(len(patients), 'patient')} to {path}.")
    return Audit(patients, trial.differences(), notes, trial.warnings())
