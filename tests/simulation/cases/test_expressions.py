import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import patients_of

from carsurv.common.errors import InputError
from carsurv.simulation.cases.draws import DISTRIBUTIONS
from carsurv.simulation.cases.expressions import FUNCTIONS, parse
from carsurv.simulation.study.loading import load_study_file


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4 ** 2 / 8 - 1", 7),
        ("-2 ** 2", -4),
        ("(1 < 2) + (2 <= 2) - (3 == 4) + (3 != 4)", 3),
        ("1 < 3 < 2", 0),
        ("(1 and 0) + (0 or 5) + (not 0)", 2),
        ("exp(log(3)) + sqrt(16) + abs(-1)", 8),
        ("min(3, 1, 2) + max(3, 4) + floor(1.7) + ceil(1.2)", 8),
        ("where(1 > 2, log(-1), 2/3)", 2 / 3),
    ],
)
def test_values(text, value):
    assert patients_of(4, covariates={"x": text}).covariate("x")[0, 0] == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        *(
            "__import__('os')",
            "x.real",
            "x[0]",
            "lambda: 1",
            "[x for x in y]",
            "'a'",
            "f'{x}'",
            "(x := 1)",
        ),
        *(
            "exp(*x)",
            "normal(**x)",
            "x if y else z",
            "2 ^ 3",
            "1j",
            "exponential(2)",
            "weibull(1, 2)",
        ),
        *(
            "exponential(rate=1, mean=1)",
            "(" * 500 + "1" + ")" * 500,
            "-" * 5000 + "1",
            "1+" * 6000 + "1",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_refused(text):
    with pytest.raises(ValueError):
        parse(text)


@settings(max_examples=500)
@given(st.text("xe01.,+-*/()[]<=>!_ '\"\\:;{}@é\0\n", max_size=25) | st.text(max_size=10))
def test_any_text_parses_again_or_is_refused(text):
    with contextlib.suppress(ValueError):
        assert parse(parse(text).text) == parse(text)


def _compound(parts):
    names = st.sampled_from([*FUNCTIONS, *DISTRIBUTIONS])
    keys = st.sampled_from(["", "", "", "rate=", "mean=", "shape=", "scale="])
    arguments = st.lists(st.builds("{}{}".format, keys, parts), max_size=3).map(", ".join)
    signs = st.sampled_from(["+", "-", "*", "/", "**", "<", "==", "and", "or"])
    calls = st.builds("{}({})".format, names, arguments)
    return (
        calls | st.builds("({} {} {})".format, parts, signs, parts) | arguments.map("[{}]".format)
    )


@settings(max_examples=400)
@given(
    st.recursive(
        st.sampled_from(["x", "0", "1", "2", "0.5", "-1", "1e308", "inf", "treated"]),
        _compound,
        max_leaves=5,
    ),
    st.sampled_from(["event_time", "censoring_time", "entry_time", "strata", "working_model"]),
)
def test_any_expression_runs_or_is_refused_beforehand(write_study, text, key):
    from carsurv import run_study

    case = {"covariates": {"x": "uniform(0, 1)"}, "event_time": "exponential(rate=1)", key: text}
    study = {
        "cases": "c",
        "designs": "d",
        "n": 12,
        "tests": ["logrank", "score_calibrated"],
        "replicates": 2,
    }
    path = write_study(
        {"cases": {"c": case}, "designs": {"d": "permuted_block"}, "studies": {"s": study}}
    )
    try:
        load_study_file(path)
    except InputError as error:
        assert f"{path}, line " in str(error)
    else:
        summary = run_study(path)
        assert (np.isfinite(summary["rate"]) | (summary["failed"] == 2)).all()


@pytest.mark.parametrize(
    ("power", "plain"),
    [
        ("theta*treated", lambda treated, x: 0.3 * treated),
        ("where(treated, theta, 1)", lambda treated, x: np.where(treated, 0.3, 1)),
        ("theta*treated + x", lambda treated, x: 0.3 * treated + x),
        ("treated * uniform(2, 2)", lambda treated, x: 2 * treated),
    ],
)
def test_an_effect_is_the_same_whether_it_is_found_for_each_arm_or_each_patient(power, plain):
    patients = patients_of(9, 2, covariates={"x": "normal(0, 1)"}, event_time=f"exp({power})")
    arms = np.arange(18, dtype=np.uint8).reshape(2, 9) % 3
    found = patients.outcome_times(0.3, arms)[""]["event_time"]
    np.testing.assert_allclose(found, np.exp(plain(arms > 0, patients.covariate("x"))), 1e-15)
