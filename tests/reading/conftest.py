import json
from functools import partial

import pandas as pd
import pytest
from support import SIXTY, noted

from carsurv import Analysis

DEFAULTS = "--treatment arm --control placebo --design simple"


class Outcome:
    """What `carsurv analyze --json` gave for a file."""

    def __init__(self, status, output, errors, analysis):
        assert (status, errors) == (0, "") or (status, output, errors.count("\n")) == (2, "", 1)
        self.error, self.json = errors, json.loads(output or "{}")
        self.noted = partial(noted, analysis)
        self.notes = " ".join(self.json.get("notes", []))
        self.warnings = " ".join(self.json.get("warnings", []))

    @property
    def z(self):
        assert not self.error
        return self.json["tests"]["logrank"]["statistic"]

    def is_same(self):
        """As R's survdiff and coxph give for sixty/clean.csv."""
        found = self.z, self.json["hazard_ratios"]["cox"]["estimate"]
        events = sum(row["control_events"] + row["treated_events"] for row in self.json["strata"])
        return events == 38 and found == pytest.approx((-2.789028, 0.402055), abs=1e-6)


@pytest.fixture(autouse=True)
def always_unmeasured(unmeasured):
    """No level tells how a file was read."""


@pytest.fixture
def clean():
    return pd.read_csv(SIXTY / "clean.csv")


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """Analyse a file of sixty/, a path, or a DataFrame or bytes saved with this ending."""
    shown, to_dict = [None], Analysis.to_dict
    monkeypatch.setattr(Analysis, "to_dict", lambda found: shown.append(found) or to_dict(found))

    def run(data, flags="", ending="csv"):
        path = tmp_path / f"trial.{ending}"
        if isinstance(data, pd.DataFrame):
            data.to_csv(path, index=False)
        elif isinstance(data, bytes):
            path.write_bytes(data)
        else:
            path = SIXTY / data
        if "--start" not in flags:
            flags = f"--time days {flags}"
        if "--censor " not in flags:
            flags = f"--event status {flags}"
        return Outcome(*command("analyze", path, "--json", flags=f"{DEFAULTS} {flags}"), shown[-1])

    return run
