"""The manual's trial in two ADaM files, and its plan."""

import pandas as pd
import yaml
from support import ROOT, from_manual

import carsurv

FOLDER = ROOT / "docs" / "examples" / "adam"
ADTTE, ADSL = (pd.read_csv(FOLDER / f"{name}.csv") for name in ("adtte", "adsl"))
WHOLE_PLAN = yaml.safe_load(from_manual("final-report.md", "abc.yaml")) | {"patients": ADSL}
EXTRAS = "conventional", "tests", "sets", "reason", "dropout_value", "tipping_point", "labels"
PLAN = {key: value for key, value in WHOLE_PLAN.items() if key not in EXTRAS}
LEAVING = {key: WHOLE_PLAN[key] for key in ("reason", "dropout_value")}
INTERIM = {"looks": ["2022-06-30", "2023-03-31"], "planned_events": [100, 200, 260, 310]}
INTERIM["alpha"] = 0.01  # So that the trial goes on.


def analysis(data=ADTTE, **changes):
    """A key that is None is left out."""
    plan = {key: value for key, value in (PLAN | changes).items() if value is not None}
    return carsurv.analyze(data, plan=plan)
