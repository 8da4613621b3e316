"""Ways of giving one trial that must change no number."""

import json

import numpy as np
import pandas as pd
import plain
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from support import default_analysis

from carsurv import InputError, analyze, randomize
from carsurv.analysis import validity

SEEDS = st.integers(0, 10**6)
DESIGNS = st.sampled_from(["simple", "permuted_block", "minimization", "urn(allocation=1/2)"])
TESTS = ["logrank", "logrank_design", "logrank_rerandomization", "score_bootstrap", "cox"]
TESTS += ["logrank(adjusted=true)", "logrank(flexible=true)", "rmst(tau=1,variance=design)"]
KEYS = {"strata": "z", "covariates": "x", "subgroups": "z", "tests": TESTS, "resamples": 40}


@pytest.fixture(autouse=True)
def few_reruns(monkeypatch):
    monkeypatch.setattr(validity, "_MOST_RERUNS", 64)


def trial(seed, design="simple"):
    time, event, _, w, z = plain.random_trial(seed, n=90, tied=seed % 2)
    data = pd.DataFrame(
        {"time": time, "event": event * 1, "z": z, "x": w[:, 0], "old": w[:, 1] > 0}
    )
    data["arm"] = randomize(data, design=design, strata="z", seed=seed, control=0, treated=1)
    return data.assign(month=np.arange(90) // 10)


def numbers(record):
    """All of an analysis's record but its words."""
    words = "notes", "warnings", "methods", "plan", "provenance"
    return {key: value for key, value in record.items() if key not in words}


def flat(value):
    if isinstance(value, dict):
        return flat(list(value.values()))
    return [leaf for each in value for leaf in flat(each)] if isinstance(value, list) else [value]


def assert_same(one, other):
    found, expected = (flat(numbers(each.to_dict())) for each in (one, other))
    assert found == [pytest.approx(e, rel=1e-9) if isinstance(e, float) else e for e in expected]


@settings(max_examples=12)
@given(
    SEEDS,
    DESIGNS,
    st.lists(st.sampled_from(["time", "event", "arm", "z", "x"]), min_size=1, unique=True),
    st.sampled_from([{}, {"order": "month"}, {"where": "old=True"}]),
)
def test_sorting_the_rows(seed, design, columns, keys):
    data, keys = trial(seed, design), KEYS | keys | {"design": design}
    in_order = data.sort_values(columns, ascending=bool(seed % 3))
    assert_same(default_analysis(in_order, **keys), default_analysis(data, **keys))


CODINGS = [
    ({0: 1, 1: 2}, {}),
    ({0: "alive", 1: "dead"}, {}),
    ({0: "no", 1: "yes"}, {}),
    ({0: 7, 1: 3}, {"event_value": 3}),
    ({0: 1, 1: 0}, {"event": None, "censor": "status"}),
]


@settings(max_examples=15)
@given(SEEDS, st.sampled_from(CODINGS), st.sampled_from([None, "old=True", "kind=1", "kind=0"]))
def test_recoding_the_status(seed, coding, where):
    """A `kind` has only events, or none."""
    (codes, keys), data = coding, trial(seed)
    data = data.assign(status=data["event"].map(codes), kind=data["event"])
    keys = {"event": "status", "where": where} | keys
    if where == "kind=0":
        with pytest.raises(InputError, match="there are no events"):
            default_analysis(data, **keys)
    else:
        assert_same(default_analysis(data, **keys), default_analysis(data, where=where))


@settings(max_examples=10)
@given(SEEDS, st.sampled_from([("old=True", "old"), ("x>=-0.5", "x >= -0.5"), ("z!=0", "z != 0")]))
def test_filtering_first_or_with_where(seed, condition):
    """Under a coin. Any other design is rerun on the patients whom `where` leaves out."""
    data, (where, query) = trial(seed), condition
    assert_same(
        default_analysis(data, **KEYS, where=where), default_analysis(data.query(query), **KEYS)
    )


OPTIONS = {
    "where": st.sampled_from(["old=True", "x>=-1"]),
    "ties": st.sampled_from(["breslow", "efron"]),
    "order": st.just("month"),
    "rows_in_order": st.just(True),
    "alternative": st.sampled_from(["less", "greater"]),
    "seed": st.integers(0, 9),
    "covariates": st.just("x"),
    "subgroups": st.just("z"),
    "primary": st.sampled_from(["cox", "logrank_stratified"]),
    "tests": st.just("logrank_design,cox"),
}


@settings(max_examples=10)
@given(SEEDS, DESIGNS, st.fixed_dictionaries({}, optional=OPTIONS), st.randoms())
def test_flags_or_a_plan(command, tmp_path, seed, design, options, random):
    """Or some of each, or keywords."""
    keys = {"time": "time", "event": "event", "treatment": "arm", "control": 0, "strata": "z"}
    keys |= {"design": design, "resamples": 40} | options
    trial(seed, design).to_csv(tmp_path / "trial.csv", index=False)

    def record(in_plan):
        (tmp_path / "plan.yaml").write_text(yaml.safe_dump({key: keys[key] for key in in_plan}))
        flags = [f"--plan={tmp_path / 'plan.yaml'}"] if in_plan else []
        for key in keys.keys() - in_plan:
            flags.append(f"--{key.replace('_', '-')}" + f"={keys[key]}" * (keys[key] is not True))
        status, out, errors = command("analyze", tmp_path / "trial.csv", "--json", *flags)
        assert status == 0, errors
        return numbers(json.loads(out))

    assert record(set()) == record(set(keys)) == record(set(random.sample(sorted(keys), 5)))
    assert record(set()) == numbers(analyze(tmp_path / "trial.csv", **keys).to_dict())
