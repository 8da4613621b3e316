"""A test's settings as a call, such as rmst(tau=24)."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from carsurv import InputError
from carsurv.common.calls import parse_calls
from carsurv.inference.testing.registry import (
    METHODS,
    TESTS,
    from_argument,
    from_text,
    text_of,
    validate_test,
)


def test_each_call_is_its_own_key():
    text = "logrank, rmst( tau = 24 ,variance=design),maxcombo(weights=[(0,0),[0, 1/2]]),,cox()"
    found = from_argument([text, "modest(s_star=.5, stratified=[Crohn's, 'a, b', f(x, 4)],)"])
    assert list(found)[:2] == ["logrank", "rmst( tau = 24 ,variance=design)"]
    assert [test.settings() for test in list(found.values())[1:]] == [
        {"method": "rmst", "tau": 24, "variance": "design"},
        {"method": "maxcombo", "weights": [[0, 0], [0, 0.5]], "variance": "usual"},
        {"method": "cox", "variance": "usual"},
        {
            "method": "modest",
            "s_star": 0.5,
            "stratified": ["Crohn's", "a, b", "f(x, 4)"],
            "variance": "usual",
        },
    ]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        ("logrank(stratified=TRUE)", "logrank_stratified"),
        ("logrank(stratified=[], variance=design)", "logrank_design"),
        ("logrank(variance='rerandomization', label=Exact)", "logrank_rerandomization"),
    ],
)
def test_a_call_may_be_a_test_that_has_a_name(call, name):
    assert from_text(call).settings() == TESTS[name].settings() and text_of(from_text(call)) == name


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("rmst", "rmst needs the setting `tau`"),
        ("rmst(24)", "expected a setting with its name, such as tau=24, at '24)'"),
        ("rmst(tau=24", "expected `,` or `)` at the end"),
        ("rmst(tau=24))", "expected `,` or the end at ')'"),
        ("rmst(tau=)", "expected a value at ')'"),
        ("rmst(tau=1,tau=2)", "tau is given twice"),
        ("rmst(tau=-1)", "tau: must be greater than 0"),
        ("rmst(tau=inf)", "tau: expected a number"),
        ("rmst(tua=24)", "unknown setting of rmst 'tua'; did you mean 'tau'?"),
        (
            "rmst(tau=24,stratified=true)",
            "unknown setting of rmst 'stratified'; the choices are tau",
        ),
        ("rmts(tau=24)", "unknown test 'rmts'; did you mean 'rmst'?"),
        ("modest()", "either `t_star` or `s_star`"),
        ("modest(t_star=1,s_star=0.5)", "and not both"),
        ("modest(s_star=2)", "s_star: must be less than or equal to 1"),
        ("fleming_harrington(rho=0)", "needs the setting `gamma`"),
        ("maxcombo(weights=[0,1])", "weights: expected pairs of rho and gamma"),
        ("maxcombo(weights=[[0,1],[0,1]])", "is listed twice"),
        ("maxcombo(weights=[])", "give at least one value"),
        ("cox(variance=bootstrap)", "the choices are usual, design, rerandomization"),
        ("cox(covariates=[age])", "covariates: expected true or false"),
        ("cox(stratified=[a,a])", "a is listed twice"),
        ("cox(method=rmst)", "the method stands before the bracket"),
        ("cox(label='a)", "expected a closing '"),
        ("score_design(stratified=true)", "score_design is a whole test, and takes no settings"),
        ("cox(stratified=" + "[" * 50, "not a further list"),
        ("cox," * 1000, "past the limit of 2,000 characters"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes(text, said):
    with pytest.raises(InputError, match=f"^tests: .*{re.escape(said)}"):
        from_argument([text])


KEYS = sorted(
    {key for kind in METHODS.values() for key in kind.model_fields} | {"variance", "label"}
)
VALUES = ["0", "1", "0.5", "1e400", "true", "design", "nan", "[a]", "[[0,1]]", "'", '"x"', " ", "θ"]
pieces = st.sampled_from([*METHODS, *KEYS, *VALUES, *"()[],=\n\0"])
soup = st.lists(pieces, max_size=12).map("".join)
pairs = st.lists(st.tuples(st.sampled_from(KEYS), st.sampled_from(VALUES) | soup), max_size=3)
calls = st.builds(
    lambda method, pairs: f"{method}({','.join(map('='.join, pairs))})",
    st.sampled_from(list(METHODS)),
    pairs,
)


@settings(max_examples=1000)
@given(st.text(max_size=30) | soup | calls)
def test_any_text_gives_tests_or_one_clear_line(text):
    try:
        found = from_argument([text])
    except InputError as error:
        assert str(error).startswith("tests: ") and "\n" not in str(error)
        return
    for key, test in found.items():
        assert key in text and [call.text for call in parse_calls(key)] == [key]
        assert from_text(text_of(test)).settings() == test.settings()
        assert key in TESTS or validate_test(test.settings()).settings() == test.settings()
