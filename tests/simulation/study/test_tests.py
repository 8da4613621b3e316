"""A study file's `tests`."""

import json
import re

import jsonschema
import pytest
import yaml

from carsurv import InputError
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.schema import schema_text

GOOD = """\
cases:
  a:
    covariates: {z: bernoulli(0.5), x: "normal(0, 1)"}
    event_time: exponential(rate=1)
    strata: [z]
designs: {d: urn}
tests:
  primary: {method: logrank, stratified: [z, x > 0], variance: design, label: Primary}
  late: {method: fleming_harrington, rho: 0, gamma: 1}
  logrank: rmst(tau=1)
studies:
  s:
    cases: a
    designs: d
    n: 50
    tests: [primary, late, logrank, maxcombo, "milestone(time=1, variance=design)"]
"""


def test_names_calls_and_methods(write_study):
    tests = load_study_file(write_study(GOOD)).tests_under("s", "d")
    assert [test.label for test in tests.values()] == ["Primary", *list(tests)[1:]]
    assert [(test.statistic.method, test.variance.name) for test in tests.values()] == [
        *(("logrank", "design"), ("fleming_harrington", "usual"), ("rmst", "usual")),
        *(("maxcombo", "usual"), ("milestone", "design")),
    ]
    schema = json.loads(schema_text())
    jsonschema.validate(yaml.safe_load(GOOD), schema)
    wrong = yaml.safe_load(GOOD.replace("rho", "tau"))
    assert not jsonschema.Draft202012Validator(schema).is_valid(wrong)


def test_tests_can_be_included(write_study):
    write_study(GOOD, "base.yaml")
    text = "include: {file: base.yaml, only: [cases, designs, tests]}\ntests: {own: cox}\n"
    text += "studies: {t: {cases: a, designs: d, n: 9, tests: [own, late]}}"
    assert list(load_study_file(write_study(text)).restricted_to("t").tests) == ["own", "late"]


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("rho: 0, ", "", "line 9: tests.late: fleming_harrington needs the setting `rho`"),
        ("rho: 0", "rho: -1", "line 9: tests.late.rho: must be greater than or equal to 0"),
        ("rho: 0", "roh: 0", "line 9: tests.late.roh: unknown setting of fleming_harrington 'roh'"),
        ("method: fleming_harrington, ", "", "line 9: tests.late: a test needs a `method`"),
        ("method: logrank", "method: logrnk", "line 8: tests.primary.method: unknown method"),
        ("variance: design", "variance: desing", "line 8: tests.primary.variance: unknown value"),
        ("x > 0", "x", "line 8: tests.primary.stratified: in case 'a': `x` is continuous"),
        ("x > 0", "site", "line 8: tests.primary.stratified: in case 'a': unknown name 'site'"),
        ("x > 0", "treated", "treated belongs only in event_time"),
        ("x > 0", "[x]", "line 8: tests.primary.stratified: expected true, false or a list"),
        ("rmst(tau=1)", "rmst", "line 10: tests.logrank: rmst: rmst needs the setting `tau`"),
        ("rmst(tau=1)", "", "line 10: tests.logrank: a test needs a `method`"),
        ("[primary,", "[primry,", "line 16: studies.s.tests: unknown test 'primry'; did you mean"),
        ("[primary,", "[late(rho=1),", "late has its settings under `tests`"),
        ("[primary,", "[cox(stratified=y),", "cox(stratified=y): in case 'a': unknown name 'y'"),
        ("[primary,", "[rmst(tau=1,label=a),", "put the whole item in quotes"),
        ("[primary,", "['cox,late',", "expected one test, but found 'cox,late'"),
        (
            "tests: [primary, late, logrank,",
            "estimates: true\n    tests: [late]\n#",
            "has an estimate",
        ),
    ],
)
def test_mistakes(write_study, old, new, said):
    with pytest.raises(InputError, match=re.escape(said)):
        load_study_file(write_study(GOOD.replace(old, new)))


def test_a_name_cannot_be_another_tests_column(write_study):
    with pytest.raises(InputError, match="late_failure is the name of a column of late"):
        load_study_file(write_study(GOOD.replace("primary", "late_failure")))


@pytest.mark.parametrize("text", ["logrank()", "late()", "primary ( )"])
def test_a_name_with_empty_brackets_is_the_files_own_test_in_the_jobs_too(write_study, text):
    file = load_study_file(write_study(GOOD.replace("[primary, late, logrank,", f'["{text}",')))
    own = file.tests[text.partition("(")[0].strip()]
    assert file.restricted_to("s").test(text).settings() == own.settings()
