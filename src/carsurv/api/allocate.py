"""`carsurv.allocate` gives the next patient's arm, and `carsurv.audit` checks those so far."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import model_validator

from carsurv.analysis.design import fitting_design
from carsurv.analysis.plan import DesignName
from carsurv.api.secret_files import (
    NOT_CONCEALED,
    SeedSettings,
    find_secret,
    require_new,
    save,
    table_path,
)
from carsurv.common.errors import InputError, argument, argument_mistake, counted, unknown
from carsurv.common.notes import notes_and_warnings, taking_notes
from carsurv.common.settings import FileName, Flag, setting, with_keywords
from carsurv.common.text import rounded
from carsurv.data.cells import ColumnLabel, folded
from carsurv.data.columns.covariates import strata_of
from carsurv.data.columns.labels import arm_name
from carsurv.data.files.opening import read_table
from carsurv.data.patients.arms import LevelsByFactor, TreatedArms
from carsurv.data.patients.for_plugins import with_covariates
from carsurv.data.patients.rows import patient_name
from carsurv.data.patients.settings import (
    ColumnName,
    ColumnRoles,
    FileSettings,
    Names,
    OptionalName,
    Value,
)
from carsurv.data.patients.so_far import read_so_far, virtual_numbers, with_patient
from carsurv.document.blocks import Items, Paragraph, Table, warning_items
from carsurv.document.spreadsheets import table_bytes
from carsurv.document.terminal import terminal_text
from carsurv.numerics.arrays import Flags
from carsurv.numerics.streams import Stream
from carsurv.plugins.designs import PluginDesign
from carsurv.randomization.design import Design
from carsurv.randomization.next_patient import goes_by_counts, replay

MOST_PATIENTS = 100_000
VIRTUAL_ARM = "virtual_arm"


@dataclass(frozen=True, repr=False, eq=False)
class Allocation:
    """The next patient's arm. Each mapping is by the arms' labels."""

    arm: str
    virtual_arm: int | None
    """To record beside the arm; None if the design has no virtual arms."""
    number: int
    """The patient's, counted from 1."""
    probabilities: dict[str, float]
    imbalances: dict[str, float] | None
    """What each arm would leave, by the design's measure; None if it has none."""
    counts: dict[str, dict[str, int]]
    """The earlier patients: with each of this one's levels, with all of them, and in all."""
    differences: list[dict[str, Any]]
    """As in `Audit`."""
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv allocate --json` prints it."""
        return dict(vars(self))

    def __repr__(self) -> str:
        rows = [[name, *map(str, by_arm.values())] for name, by_arm in self.counts.items()]
        if self.imbalances:
            rows.append(["Imbalance if given", *(f"{x:g}" for x in self.imbalances.values())])
        rows.append(["Probability", *(rounded(x, ".4g") for x in self.probabilities.values())])
        table = Table.of_rows("", [["Earlier patients", *self.probabilities], *rows])
        gets = f"Patient {self.number:,} gets {arm_name(self.arm)}"
        virtual = f", with virtual arm {self.virtual_arm}" if self.virtual_arm else ""
        result = Paragraph(f"{gets}{virtual}. Add that row to the file.")
        return terminal_text([Items(self.notes), table, result, warning_items(self.warnings)])


@dataclass(frozen=True, repr=False, eq=False)
class Audit:
    """The recorded arms, beside those that the seed gives."""

    patients: pd.DataFrame
    """In the file's order: the columns in use, every virtual arm, and what the seed gives."""
    differences: list[dict[str, Any]]
    """For each patient to whom the seed gives another arm or virtual arm: their `number`, their
    `place` in the file, any identifier as `patient`, and the `arm` and `virtual_arm` on record
    beside the `seed_arm` and `seed_virtual_arm`."""
    notes: list[str]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """As `carsurv audit --json` prints it."""
        return vars(self) | {"patients": len(self.patients)}

    def __repr__(self) -> str:
        def arm(row: dict[str, Any], prefix: str) -> str:
            virtual = row[f"{prefix}virtual_arm"]
            return row[f"{prefix}arm"] + (f" ({virtual})" if virtual else "")

        rows = [
            [
                f"{row['number']:,}",
                row["place"],
                row["patient"] or "",
                arm(row, ""),
                arm(row, "seed_"),
            ]
            for row in self.differences
        ]
        headings = ["Number", "Place", "Patient", "Recorded", "By the seed"]
        table = [Table.of_rows("Arms that differ", [headings, *rows], 5)] if rows else []
        return terminal_text([Items(self.notes), *table, warning_items(self.warnings)])


class TrialSoFar(FileSettings, SeedSettings):
    treatment: ColumnName = setting(..., "The earlier patients' arms.")
    design: DesignName = setting(..., "minimization, hu_hu, biased_coin, urn, big_stick or simple.")
    control: Value = setting(None, "The control arm's label, unless the arms are 0, 1, ...")
    treated: TreatedArms = setting((), "The other arms' labels, in the order of any ratio.")
    stratum: LevelsByFactor | None = setting(
        None, "Each factor's levels. Without them, one that no earlier patient has is refused."
    )
    strata: Names = setting((), "All the factors, if some have no `stratum`.")
    covariates: Names = setting((), "Columns of numbers, for a plug-in design that balances them.")
    virtual_arm: OptionalName = setting(None, "The virtual arms, if not called virtual_arm.")
    order: OptionalName = setting(
        None, "The order of allocation, if not the rows': numbers, dates, or such as P001."
    )

    @model_validator(mode="before")
    @classmethod
    def _levels_from_strata(cls, keys: dict[str, Any]) -> dict[str, Any]:
        """As `schedule` takes them."""
        has_levels = isinstance(keys.get("strata"), Mapping) and not keys.get("stratum")
        return keys | {"stratum": keys["strata"]} if has_levels else keys

    def roles(self) -> ColumnRoles:
        levels = self.stratum or {}
        keys = {key: value for key, value in self if key in ColumnRoles.model_fields}
        labels = {
            name: ColumnLabel.model_construct(levels=dict.fromkeys(listed, ""))
            for name, listed in levels.items()
        }
        keys |= {"strata": self.strata or tuple(levels), "labels": labels}
        return ColumnRoles.model_construct(**keys)


class NextPatient(TrialSoFar):
    patient: Annotated[dict[Any, Value], Flag("A=1,B=2", "repeated")] = setting(
        {}, "The new patient's value of each factor and covariate."
    )


class AuditSettings(TrialSoFar):
    out: FileName = setting(
        None, "A new .csv or .xlsx file for the table of all the patients, with any virtual arms."
    )
    force: bool = setting(False, "Replace that file, if it is there.")


def _design_by_counts(stated: Design | str, roles: ColumnRoles) -> Design:
    design = fitting_design(stated, roles.strata, roles.covariates)
    if not (design.is_plugin or goes_by_counts(design, len(roles.strata))):
        cause = f"{design.method} goes by more than the arms so far; `schedule` writes its list"
        raise argument_mistake(cause, "design")
    return design


class _Trial:
    """The recorded patients and any new one, with what the design and the seed give each."""

    def __init__(self, data: Any, given: TrialSoFar) -> None:
        has_new_patient = isinstance(given, NextPatient)
        if given.seed is None and given.seed_file is None:
            advice = "it is made for the trial's first patient"
            raise InputError(f"name the seed's file with {argument('seed_file')}; {advice}")
        self.virtual_column = given.virtual_arm or VIRTUAL_ARM
        with taking_notes() as notes:
            self._read(data, given)
        self._notes, self._warnings = notes_and_warnings(notes)
        self.count = len(self.so_far.arms)
        if not (self.count or has_new_patient):
            raise InputError(f"{self.source.name}: there are no patients")
        self.secret = find_secret(given, has_begun=self.count > 0)
        everyone = self.so_far
        if isinstance(given, NextPatient):
            everyone = with_patient(self.so_far, given.patient)
        self.factors = everyone.factors
        stream = Stream.named(self.secret.seed, "allocate")
        words = stream.words(0, self.count + has_new_patient)[:, 0]
        crossed, arms = strata_of(self.factors, np.arange(len(words)))[0], self.so_far.arms
        if isinstance(self.design, PluginDesign):
            crossed = with_covariates(crossed, everyone.covariates.values())
            self.replay = self.design.replay(crossed, arms, words)
        else:
            self.replay = replay(self.design, crossed, arms, self.so_far.virtual_arms, words)
        self.seed_arms = np.array(self.design.virtual_arms)[self.replay.by_seed]

    def _read(self, data: Any, given: TrialSoFar) -> None:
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
        self.design = _design_by_counts(given.design, roles)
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
        for factor in self.factors:
            rows[factor.name] = np.array(factor.levels, object)[factor.values.astype(int)]
        for name, values in self.so_far.covariates.items():
            rows[name] = values
        rows[roles.treatment] = labels[self.so_far.arms]
        if self.design.has_virtual_arms:
            rows[self.virtual_column] = virtual_numbers(self.design, self.replay.taken)
        rows["allocation_number"] = np.arange(1, self.count + 1)
        rows["probability"] = self.replay.chances[np.arange(self.count), self.so_far.arms]
        rows["seed_arm"], rows["agrees"] = labels[self.seed_arms], ~self.differs
        return rows.iloc[np.argsort(source.positions)]


@with_keywords(NextPatient.model_fields)
def allocate(data: pd.DataFrame | str | PathLike[str], **settings: Any) -> Allocation:
    """Give the next patient's arm, from the arms that are recorded. It does not conceal it.

    `patient` and `stratum` are mappings by factor, such as ``{"site": ["A", "B"]}``.

    Parameters
    ----------
    data
        The earlier patients, as a DataFrame or a file. It is only read.
    """
    trial = _Trial(data, NextPatient.checked(**settings))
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
        counts={name: by_arm(count) for name, count in trial.counts().items()},
        differences=trial.differences(),
        notes=notes,
        warnings=[*trial.warnings(), NOT_CONCEALED],
    )


@with_keywords(AuditSettings.model_fields)
def audit(data: pd.DataFrame | str | PathLike[str], **settings: Any) -> Audit:
    """Set each recorded arm beside the one that `allocate` gives after the patients before it.

    Parameters
    ----------
    data
        The patients, as a DataFrame or a file. It is only read.
    """
    trial = _Trial(data, given := AuditSettings.checked(**settings))
    patients, notes = trial.table(), trial.notes()
    if trial.differs.any() and (lacking := int(trial.lacks_virtual_arm.sum())):
        notes.append(
            f"The virtual arms of {counted(lacking, 'patient')} are not on record. Those in the "
            "table fit the file as it now stands, and may not be the ones that were drawn."
        )
    if given.out is not None:
        path = table_path(given.out, "table")
        inputs = (
            Path(name) for name in (data, given.seed_file) if isinstance(name, str | PathLike)
        )
        if path.exists() and any(map(path.samefile, inputs)):
            raise argument_mistake(f"{path} is being read; choose another name", "out")
        require_new(path, given.force)
        save({path: table_bytes(patients, path, "audit")}, given.force)
        notes.append(f"Wrote {counted(len(patients), 'patient')} to {path}.")
    return Audit(patients, trial.differences(), notes, trial.warnings())
