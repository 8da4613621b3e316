"""Plan files: reading them, overriding them, and saving one that repeats an analysis."""

import json
import re
import shlex
from inspect import signature

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator as Validator
from support import COLUMNS, DATA, DEFAULTS, ROOT, default_analysis

import carsurv
from carsurv import InputError, analyze
from carsurv.analysis.plan import Plan
from carsurv.analysis.plan_file import plan_schema, plan_text

pytestmark = pytest.mark.usefixtures("unmeasured")
FILE = DATA / "tied.csv"
TIED = pd.read_csv(FILE)
BASE = "--time months --event died --treatment arm --control placebo --resamples 50 "
PLAN = """\
time: months
event: died
treatment: arm
control: placebo
design: {method: minimization, p: 0.8}
strata: [stage, region]
resamples: 50
primary: logrank_design
"""
IN_ROWS = pd.concat(
    [
        TIED.assign(PARAMCD="OS", PARAM="Overall Survival"),
        TIED.assign(PARAMCD="PFS", PARAM="Progression-free Survival", months=TIED["months"] / 2),
    ]
)


@pytest.fixture
def run(command, tmp_path, monkeypatch):
    """Analyse with a plan's text and flags. Give the JSON, or the error."""
    monkeypatch.chdir(tmp_path)

    def with_plan(text=None, flags="", file=FILE):
        if text is not None:
            (tmp_path / "plan.yaml").write_text(text, encoding="utf-8")
            flags += " --plan plan.yaml"
        status, out, errors = command("analyze", file, "--json", *shlex.split(flags))
        return errors if status else json.loads(out)

    return with_plan


@pytest.mark.parametrize(
    "flags",
    [
        "--design simple",
        "--design permuted_block --block-size 4,6 --strata stage,region --covariates age "
        "--subgroups 'region,age>=60' --where 'stage=II,III' --survival-at 6,12 --ties efron",
        "--design 'urn(s=2)' --strata stage --primary 'rmst(tau=12,adjusted=[age],margin=-2)' "
        "--subgroups region --alternative less --confidence 90 --seed 12345678901234567890",
        "--design minimization --allocation 2:1 --strata stage --entry patient --looks 90,200 "
        "--planned-hazard-ratio 0.7 "
        "--planned-events 80 --futility hazard_ratio=none --spending 'hwang_shih_decani(gamma=-4)'",
        "--design simple --tests logrank,maxcombo --event-value 1 --missing-value 44.3,age=63.1 "
        "--drop-missing --baseline age --id '' --ylim 0.2,1 --cumulative --title 'A: (b' "
        '--labels \'{arm: {levels: {drug: "yes", placebo: "null"}}, age: 1e3}\'',
    ],
)
def test_a_saved_plan_gives_the_same_results_and_the_same_plan(flags, run, tmp_path):
    first = run(flags=f"{BASE}{flags} --save-plan saved.yaml")
    text = (tmp_path / "saved.yaml").read_text(encoding="utf-8")
    assert yaml.safe_load(text) == first["plan"]
    again = run(text)
    assert (first["plan"]["format"], first["plan"]["primary"]) == (2, first["primary"])
    assert first["plan"]["tests"] == list(first["tests"])
    # The methods say whether the primary test was named.
    assert again | {"methods": first["methods"]} == first and run(text) == again
    Validator(json.loads((tmp_path / "plan.schema.json").read_text())).validate(first["plan"])


@settings(max_examples=15)
@given(st.lists(st.text(",=\"'(: #-ab1é", min_size=1, max_size=4), min_size=3, max_size=3))
def test_pythons_arguments_survive_a_plan_file(tmp_path_factory, texts):
    name, level, label = (f"x{text}y" for text in texts)
    data = TIED.rename(columns={"stage": name}).replace({"north": level})
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(data["patient"], "D")
    keys = COLUMNS | {"strata": [name], "covariates": [], "tests": "logrank", "baseline": name}
    keys |= {"design": carsurv.PermutedBlock(allocation=2 / 3, block_size=3), "time_unit": "months"}
    keys |= {"where": {"region": [level, "south", None]}, "labels": {name: label}}
    keys |= {"entry": "day", "looks": [pd.Timestamp("2026-01-01")], "planned_events": 80}
    first = analyze(data, **keys)
    path = tmp_path_factory.mktemp("plans") / "plan.yaml"
    path.write_text(plan_text(first.plan), encoding="utf-8")
    again = analyze(data, plan=path)
    assert (again.tests, again.looks, again.plan) == (first.tests, first.looks, first.plan)


def test_python_takes_a_path_as_the_command_does(run, tmp_path):
    found = run(PLAN)
    for plan in (tmp_path / "plan.yaml", yaml.safe_load(PLAN)):
        # Notes name a keyword where the command's name a flag.
        assert analyze(str(FILE), plan=plan).to_dict() | {"notes": found["notes"]} == found
    assert analyze(FILE, plan="plan.yaml", seed=3).plan["seed"] == 3
    with pytest.raises(InputError, match=r"nowhere\.csv: No such file"):
        analyze("nowhere.csv", plan="plan.yaml")


def test_flags_and_keywords_override_a_plan_even_with_a_default(run):
    text = PLAN + "seed: 5\nties: efron\nlabels: {age: Age, stage: Stage}\n"
    found = run(text, "--seed 0 --p 0.9 --strata stage --labels '{age: Years}'")["plan"]
    assert (found["seed"], found["ties"], found["strata"]) == (0, "efron", ["stage"])
    assert found["design"] == {"method": "minimization", "p": 0.9}
    assert found["labels"] == {"age": "Years", "stage": "Stage"}
    assert run(text, "--design urn")["design"]["method"] == "urn"
    flipped = analyze(TIED.assign(alive=1 - TIED["died"]), plan="plan.yaml", censor="alive", seed=0)
    assert flipped.tests == analyze(TIED, plan="plan.yaml", seed=0).tests
    assert run(text, "--seed x").startswith("Error: --seed: expected a number")


def test_only_the_tests_that_are_named_are_run(run):
    assert list(run(flags=f"{BASE} --design urn --strata stage --primary cox")["tests"]) == ["cox"]
    assert list(run(PLAN)["tests"]) == ["logrank_design"]
    assert len(run(PLAN, "--default-tests")["tests"]) > 3
    short = ["logrank", "logrank_stratified", "logrank(flexible=true)"]
    assert list(run(PLAN.replace("primary: logrank_design", ""))["tests"]) == short


@pytest.mark.parametrize(
    ("lines", "said"),
    [
        ("subgroup: age", "line 9: subgroup: unknown key 'subgroup'; did you mean 'subgroups'?"),
        ("plugin: mine.py", "line 9: plugin: a plan runs no code"),
        ("report: out.html", "line 9: report: unknown key"),
        ("tests: !!python/object/apply:os.getcwd []", "line 9: tests: the tag"),
        ("block_size: 4", "line 9: block_size: this belongs under `design`"),
        ("ties: exact", "line 9: ties: unknown value 'exact'"),
        ("tests: [rmst]", "line 9: tests: rmst: rmst needs the setting `tau`"),
        ("tests: logrank_calibrated", "line 9: tests: logrank_calibrated needs the design's ν"),
        ("covariates: [agee]", "line 9: covariates: FILE: unknown column 'agee'; did you mean"),
        ("where: stage=V", "line 9: where: FILE: column 'stage': unknown value 'V'"),
        ("tau:\n- 6\n- x", "line 11: tau: expected a number"),
        ("start: a", "line 1: name the follow-up in one way: either `time`, or `start` and"),
        ("labels:\n  sex: Sex", "line 10: labels.sex: FILE: unknown column 'sex'"),
        ("labels:\n  age: {lable: A}", "line 10: labels.age.lable: unknown key 'lable'"),
        ("labels: {stage: {levels: [I, I.]}}", "line 9: labels.stage.levels: 'I.' is listed twice"),
        ("ylim: [90, 100]", "line 9: ylim: give the lowest and the highest share"),
        ("endpoints: [os]", "line 9: endpoints: expected each endpoint's name"),
        ("endpoints:\n  ../a: {}", "line 10: endpoints.../a: a name has up to 40"),
        ("endpoints:\n  os:\n    strata: stage", "line 11: endpoints.os.strata: `strata` is the"),
        ("endpoints:\n  os:\n    tau: x", "line 11: endpoints.os.tau: expected a number"),
        ("endpoints:\n  a:\n  b: {time: t}", "line 11: endpoints.b.time: FILE: unknown column 't'"),
        ("where: stage=V\nendpoints:\n  a: {where: age>1}", "line 9: where: FILE: column 'stage'"),
        ("where: age>1\nendpoints:\n  a: {where: stage=V}", "line 11: endpoints.a.where: FILE"),
        ("endpoints:\n  a: {wehre: x}", "line 10: endpoints.a.wehre: unknown key 'wehre'"),
        (f"endpoints: {dict.fromkeys(range(21), '')}", "line 9: endpoints: the limit is 20"),
    ],
)
def test_a_mistake_is_named_by_its_line_and_key(lines, said, run):
    assert f"Error: plan.yaml, {said}" in run(PLAN + lines).replace(str(FILE), "FILE")


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("p: 0.8", "p: 8", "line 5: design.p: must be"),
        ("minimization", "minimisation", "line 5: design"),
        ("control: placebo", "control: plcebo", "line 4: control: "),
        ("treatment: arm\n", "", "line 1: treatment: this key is required"),
        ("logrank_design", "logrank(adjusted=[agee])", "line 8: primary: "),
        (PLAN, "- a", "line 1: expected keys such as `time`"),
    ],
)
def test_so_is_one_in_the_keys_that_every_plan_has(old, new, said, run):
    assert f"Error: plan.yaml, {said}" in run(PLAN.replace(old, new))


def test_saving_loses_no_file(run, tmp_path):
    for _ in range(2):
        assert "tests" in run(PLAN, "--save-plan saved.yaml")
    assert "exists and is not this plan" in run(PLAN, "--save-plan plan.yaml")
    assert (tmp_path / "plan.yaml").read_text() == PLAN
    (tmp_path / "plan.schema.json").write_text("{}")
    assert "exists and is not ours" in run(PLAN, "--save-plan other.yaml")


def test_the_schema_has_every_key_and_refuses_mistakes():
    schema, plan = plan_schema(), yaml.safe_load(PLAN)
    keywords = {*signature(carsurv.analyze).parameters, *signature(carsurv.forecast).parameters}
    keywords -= {"data", "plan", "as_of", "events", "endpoint"}
    assert set(schema["properties"]) - {"format"} == keywords == {*Plan.model_fields, "endpoints"}
    assert all(each["description"] for each in schema["properties"].values())
    good = {"strata": "stage", "where": {"a": 1}, "tau": 5, "labels": {"a": {"levels": [1, 2]}}}
    Validator.check_schema(schema)
    Validator(schema).validate(plan | good | {"endpoints": {"os": {"where": "a=1"}, "pfs": None}})
    bad = {"tise": 1}, {"ties": "x"}, {"design": {"method": "urn", "p": 1}}, {"seed": -1}
    for keys in (*bad, {"endpoints": {"os": {"design": "urn"}}}):
        assert not Validator(schema).is_valid(plan | keys)


def test_each_endpoint_gives_what_it_would_alone(run, tmp_path):
    IN_ROWS.to_csv("rows.csv", index=False)
    TIED.assign(half=TIED["months"] / 2, alive=1 - TIED["died"]).to_csv("wide.csv", index=False)
    plan = PLAN + "where: age>=45\nsubgroups: region\nendpoints:\n"
    in_rows = "  os: {where: PARAMCD=OS}\n  pfs: {where: {PARAMCD: PFS}, primary: cox}\n"
    in_columns = "  os:\n  pfs: {time: half, censor: alive, primary: cox}\n"
    alone = {
        "os": analyze(TIED, plan=yaml.safe_load(plan)),
        "pfs": analyze("wide.csv", plan=yaml.safe_load(plan), time="half", primary="cox"),
    }
    alone = {name: each.to_dict() for name, each in alone.items()}
    for text, file in ((in_rows, "rows.csv"), (in_columns, "wide.csv")):
        found = run(plan + text, file=file)
        for name, expected in alone.items():
            for key in ("tests", "arms", "subgroups"):
                assert found["endpoints"][name][key] == expected[key]
        assert run(json.dumps(found["plan"], indent=1), file=file) == found
        assert found["plan"]["endpoints"]["pfs"]["primary"] == "cox"
    assert "--time: the endpoint pfs has its own" in run(plan + in_columns, "--time x", "wide.csv")
    overridden = run(plan + in_columns, "--primary logrank --plot km.svg", "wide.csv")
    assert {each["primary"] for each in overridden["endpoints"].values()} == {"logrank"}
    assert sorted(path.name for path in tmp_path.glob("*.svg")) == ["km-os.svg", "km-pfs.svg"]


def test_endpoints_in_python(blank_pictures):
    endpoints = {name.lower(): {"where": {"PARAMCD": name}} for name in ("OS", "PFS")}
    found = analyze(IN_ROWS, plan=yaml.safe_load(PLAN), endpoints=endpoints)
    assert found.to_frame().index.tolist() == [(name, "logrank_design") for name in endpoints]
    assert found.arms.loc["pfs", "median"].tolist() == list(found.arms.loc["os", "median"] / 2)
    assert "endpoints were Overall Survival and Progression-free Survival." in found.methods
    assert "PARAMCD" not in found.methods and found._repr_html_().count("<img") == 2
    assert "== Progression-free Survival ==" in str(found)
    with pytest.raises(InputError, match=r"as in endpoints\['os'\].plot"):
        found.plot()
    missing = IN_ROWS.assign(died=np.where(IN_ROWS["PARAMCD"] == "PFS", 0, IN_ROWS["died"]))
    with pytest.raises(InputError, match=r"^endpoint pfs: the data: column 'died'"):
        analyze(missing, plan=yaml.safe_load(PLAN), endpoints=endpoints)


def test_the_manuals_plan_runs_on_a_table_like_the_colon_trials(run):
    text = (ROOT / "docs" / "analysis-plans.md").read_text(encoding="utf-8")
    plan, rng = text[text.index("# colon.yaml") :].partition("```")[0], np.random.default_rng(1)
    columns = {name: rng.integers(2, size=150) for name in ("sex", "node4", "surg", "obstruct")}
    columns |= {"id": range(150), "rx": np.resize(["Obs", "Lev", "Lev+5FU"], 150)}
    columns |= {
        "age": rng.integers(30, 90, 150),
        "extent": rng.integers(1, 5, 150),
        "nodes": range(150),
    }
    outcomes = ({"etype": k, "time": rng.integers(1, 3000, 150), "status": 1} for k in (1, 2))
    pd.concat(pd.DataFrame(columns | each) for each in outcomes).to_csv("colon.csv", index=False)
    found = run(plan, file="colon.csv")["endpoints"]["recurrence"]
    assert list(found["comparisons"]) == ["Levamisole", "Levamisole + 5-FU"]
    assert not any("labels" in warning for warning in found["warnings"])


def test_a_flags_condition_adds_to_the_plans(tmp_path):
    data = pd.read_csv(DEFAULTS / "status_1_2.csv")
    data = data.assign(itt=np.resize(list("YYYN"), len(data)))
    (plan := tmp_path / "plan.yaml").write_text("title: A\nwhere: itt=Y\n")
    found = default_analysis(data, plan=plan, where="risk=high")
    assert found.tests["logrank"].n == len(data.query("itt == 'Y' and risk == 'high'"))
    assert found.plan["where"] == ["itt=Y", "risk=high"]
    with pytest.raises(InputError, match=r"^the data: column 'risk'"):
        default_analysis(data, plan=plan, where="risk=none")
    with pytest.raises(InputError, match=r"line 2: where"):
        default_analysis(data.assign(itt="N"), plan=plan, where="risk=high")


@pytest.mark.parametrize(
    "flag",
    [
        {"primary": "cox"},
        {"spending": "pocock"},
        {"futility": "z=0"},
        {"planned_events": 300},
        {"planned_hazard_ratio": 0.5},
    ],
    ids=str,
)
def test_a_flag_that_every_hypothesis_overrides_is_refused(flag):
    own = {"test": "logrank", "spending": "power(rho=2)", "futility": "z=1", "weight": 0.5}
    own |= {"planned_events": 400, "planned_hazard_ratio": 0.7}
    plan = {"entry": "entry", "looks": [15], "alternative": "less", "planned_events": 400}
    with pytest.raises(InputError, match=f"^{next(iter(flag))}: every hypothesis"):
        default_analysis("late_events.csv", plan=plan | {"hypotheses": {"a": own}}, **flag)
    one_takes_it = plan | {"hypotheses": {"a": own, "b": {"weight": 0.5}}}
    assert len(default_analysis("late_events.csv", plan=one_takes_it, **flag).hypotheses) == 2


def test_a_flag_that_would_make_two_endpoints_the_same_is_refused():
    plan = {"endpoints": {"relapse": {"event_value": 1}, "death": {"event_value": 2}}}
    with pytest.raises(InputError, match=r"^event_value: the endpoint relapse has its own"):
        default_analysis("status_1_2.csv", plan=plan, event_value=2)


def test_a_settings_one_declaration_gives_its_flag_its_keyword_and_its_schema(command):
    def words(text):
        return re.sub(r"[\W_]", "", text)

    flags, schema = command("analyze", "--help")[1], plan_schema()["properties"]
    for key, field in Plan.model_fields.items():
        assert f"  --{key.replace('_', '-')} " in flags and key in signature(analyze).parameters
        assert schema[key]["description"] == field.description
        assert all(words(field.description) in words(text) for text in (flags, analyze.__doc__))
    with pytest.raises(TypeError, match="as_of"):
        analyze(TIED, plan=yaml.safe_load(PLAN), as_of=3)


def test_a_plan_in_braces_is_read_as_its_file_is(run):
    inline = yaml.safe_dump(yaml.safe_load(PLAN), default_flow_style=True).strip()
    assert run(flags=f"--plan {shlex.quote(inline)}")["tests"] == run(PLAN)["tests"]
    assert "--plan, line 1: tise: unknown key" in run(flags="--plan '{tise: 1}'")


def test_no_later_default_changes_the_tests_of_a_saved_plan(monkeypatch):
    first = analyze(TIED, **COLUMNS, design="urn", resamples=50)
    monkeypatch.setattr("carsurv.analysis.endpoint.short_set", lambda *_: {"cox": None})
    monkeypatch.setattr("carsurv.analysis.validity._PREFERRED", ())
    again = analyze(TIED, plan=first.plan)
    assert len(first.tests) == 4 and (again.tests, again.primary) == (first.tests, first.primary)


def test_a_plan_of_format_1_keeps_its_tests_and_its_numbers():
    """Its release took the rows to be in order."""
    released = json.loads((DATA / "released" / "plan.json").read_bytes())
    found = analyze(DATA / "untied.csv", plan=DATA / "released" / "plan.yaml", rows_in_order=True)
    pvalues = {name: each.pvalue for name, each in found.tests.items()}
    assert pvalues == pytest.approx(released["pvalues"], rel=1e-6)
    assert found.subgroups["upper"].tolist() == pytest.approx(released["subgroups"], rel=1e-6)


@pytest.mark.parametrize("stated", ["3", "0", "x", "[2]"])
def test_a_plan_of_another_format_is_refused_before_its_keys(run, stated):
    said = run(f"new_key: 1\nformat: {stated}\n{PLAN}")
    assert "plan.yaml, line 2: format: this carsurv reads formats up to 2" in said
