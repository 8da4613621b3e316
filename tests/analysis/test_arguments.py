"""A Python caller's mistakes are InputErrors in Python's terms."""

import inspect
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import SIXTY, small_study

import carsurv
from carsurv import InputError, Minimization, PermutedBlock, analyze, randomize
from carsurv.randomization.registry import DESIGNS

pytestmark = pytest.mark.usefixtures("unmeasured")
CLEAN = pd.read_csv(SIXTY / "clean.csv")
GOOD = {"time": "days", "event": "status", "treatment": "arm", "control": "placebo"}
GOOD |= {"data": CLEAN, "design": "simple"}
ODD = [None, "", "x", -1.5, 7, True, b"x", [], [None], [["x"]], {"x": [{}]}, {1}, object(), len]
ODD += [CLEAN, CLEAN["age"], np.ones((2, 2)), np.array(3), pd.NA]


def mistakes(function, good, name):
    stated = inspect.signature(function).parameters.get(name)
    for value in (each for each in ODD if not (stated and each is stated.default)):
        try:
            function(**good | {name: value})
        except InputError as error:
            yield str(error)


@pytest.mark.parametrize("name", inspect.signature(analyze).parameters)
def test_any_argument_of_analyze(name):
    errors = list(mistakes(analyze, GOOD, name))
    assert errors and not [error for error in errors if "--" in error or "pydantic" in error]


@pytest.mark.parametrize("name", ["data", "design", "seed", "strata", "order", "date_order"])
def test_any_argument_of_randomize(name):
    assert list(mistakes(randomize, {"data": CLEAN, "design": "urn", "seed": 1}, name))


SO_FAR = {"data": CLEAN, "treatment": GOOD["treatment"], "control": GOOD["control"]}
SO_FAR |= {"design": "urn", "seed": 10**20}
CONDUCT = {
    carsurv.schedule: {"design": "urn", "n": 2},
    carsurv.allocate: SO_FAR,
    carsurv.audit: SO_FAR,
    carsurv.forecast: {key: GOOD[key] for key in ("time", "event")}
    | {"data": CLEAN[:5].assign(entry=0), "entry": "entry", "as_of": 1000, "events": 5},
}


@pytest.mark.parametrize("function", CONDUCT, ids=lambda function: function.__name__)
def test_any_argument_in_conducting_a_trial(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in inspect.signature(function).parameters.keys() - {"force"}:
        errors = list(mistakes(function, CONDUCT[function], name))
        assert errors and not [error for error in errors if "--" in error], name


@pytest.mark.parametrize("name", [*inspect.signature(carsurv.simulate_trial).parameters][1:])
def test_any_argument_of_simulate_trial(name):
    function = partial(carsurv.simulate_trial, small_study(designs="blocks", theta=0))
    errors = list(mistakes(function, {}, name))
    assert errors and not [error for error in errors if "--" in error]


@pytest.mark.parametrize("name", [*inspect.signature(carsurv.find_size).parameters][2:])
def test_any_argument_of_find_size(name):
    function = partial(carsurv.find_size, small_study(designs="blocks", tests="logrank", theta=1))
    errors = list(mistakes(function, {"replicates": 100, "progress": False}, name))
    assert errors and not [error for error in errors if "--" in error]


@pytest.mark.parametrize("kind", [each.__name__ for each in DESIGNS.values()])
def test_any_setting_of_a_design(kind):
    design = getattr(carsurv, kind)
    for name in (*design.model_fields, "other"):
        assert all(error.startswith(f"{name}: ") for error in mistakes(design, {}, name))
    with pytest.raises(InputError, match="need their names"):
        design(0.5)
    with pytest.raises(InputError, match="cannot be changed"):
        design().allocation = 0.25


def test_paths():
    for function in (carsurv.run_study, carsurv.read_replicates, analyze(**GOOD).plot):
        with pytest.raises(InputError, match=r"expected a path.*, but found int"):
            function(3)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"data": CLEAN.assign(status=CLEAN["status"] * 7)}, "with event_value="),
        ({"data": CLEAN.assign(days=CLEAN["days"].shift())}, "drop_missing=True"),
        ({"data": CLEAN.assign(PARAMCD=["OS", "PFS"] * 30)}, "where='PARAMCD=OS'"),
        ({"data": CLEAN.assign(days="1,250")}, "decimal="),
        ({"censor": "status"}, "either event= or censor="),
    ],
)
def test_advice_is_in_pythons_terms(changes, said):
    with pytest.raises(InputError, match=said):
        analyze(**GOOD | changes)


def test_the_decimal_mark():
    days = [f"{day / 1000:.3f}".replace(".", ",") for day in CLEAN["days"]]
    found = analyze(**GOOD | {"data": CLEAN.assign(days=days)}, decimal=",")
    assert found.tests["logrank"] == analyze(**GOOD).tests["logrank"]


def test_an_allocation_as_a_ratio():
    assert PermutedBlock(allocation="2:1") == PermutedBlock(allocation=2 / 3)
    assert Minimization(allocation="1 : 3") == Minimization(allocation=0.25)
    for ratio in ("1:1:1", "1:0", "-1:-1", ":"):
        with pytest.raises(InputError, match="expected a ratio"):
            PermutedBlock(allocation=ratio)


@pytest.mark.parametrize(
    ("name", "most"),
    [("tau", 20), ("survival_at", 20), ("looks", 10), ("strata", 100_000), ("tests", 100_000)],
)
def test_an_endless_argument_is_refused_at_its_limit(name, most):
    def endless():
        yield from range(1, most + 2)
        pytest.fail("it read past the limit")

    with pytest.raises(InputError, match=f"{name}: the limit is {most:,} items"):
        analyze(**GOOD | {name: endless()})
