"""Names with commas, value labels, and covariates that give the arm away."""

import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import DEFAULTS, default_analysis

from carsurv import InputError, analyze, randomize

COMMAS = "--time 'Follow-up (days)' --treatment 'Allocated arm' --event End"


def test_commas_in_names_and_values(run):
    flags = f"{COMMAS} --event-value 'Yes, died' --covariates 'Age at entry, years'"
    found = run("commas.csv", flags)
    expected = run("clean.csv", "--covariates age").json["tests"]
    assert found.is_same() and found.json["tests"] == expected
    assert run("commas.csv", f"{COMMAS} --event 'Outcome (choice=Died)'").is_same()


def test_a_list_of_names_with_commas(run, clean):
    data = clean.assign(**{"a": np.arange(60) % 7, "b": np.arange(60) % 5, "a,b": clean["age"]})
    data["x, y"] = np.arange(60) % 3

    def score(covariates):
        return run(data, f"--tests score_robust --covariates {covariates}").json["tests"][
            "score_robust"
        ]

    assert score("'a,x, y,b'") == score("a --covariates 'x, y' --covariates b")
    assert run(data, "--covariates 'a,factor(x, y)'").noted("covariate") == [3]
    assert "one item or several" in run(data, "--covariates a,b").error
    assert score("""'"a,b"'""") == score("age")


@pytest.fixture
def labelled(clean, tmp_path):
    def write(arms):
        data = clean.assign(arm=1 + (clean["arm"] == "placebo"), sex=1 + np.arange(60) // 30)
        labels = {"arm": arms, "sex": {1: "Female", 2: "Male"}}
        pyreadstat.write_dta(data, tmp_path / "t.dta", variable_value_labels=labels)
        return tmp_path / "t.dta"

    return write


def test_labels_are_shown_for_codes(run, command, labelled):
    path = labelled({1: "Drug", 2: "Placebo"})
    flags = "--time days --event status --treatment arm --design simple --strata sex --control"
    text = command("analyze", path, flags=f"{flags} Placebo")[1]
    assert "Drug against Placebo" in text and "Female" in text
    assert text == command("analyze", path, flags=f"{flags} 2")[1]
    assert json.loads(command("analyze", path, flags=f"{flags} 2 --json")[1])["treated"] == "Drug"
    assert "did you mean 'Placebo'" in run(path, "--control plazebo").error
    for value in ("male", "2"):
        assert "30 of 60 rows with sex = Male" in run(path, f"--where sex={value}").notes


def test_a_label_that_is_another_code(run, labelled):
    path = labelled({1: "2", 2: "1"})
    assert "write '2 (1)' or '1 (2)'" in run(path, "--control 1").error
    assert run(path, "--control '1 (2)'").is_same()


def test_a_covariate_that_copies_the_arm(run, clean):
    assert (
        "column 'dose': it tells each patient's arm"
        in run("dose.csv", "--covariates age,dose").error
    )
    drug = 1 * (clean["arm"] == "drug")
    data = clean.assign(
        mg=drug * clean["age"],
        kit=clean["arm"] + np.resize(list("abc"), 60),
        total=clean["age"] + drug,
        taken=drug * (clean["id"] > 3),
    )
    assert "'mg': it tells" in run(data, "--covariates mg").error
    assert "'kit': it tells" in run(data, "--covariates kit").error
    assert "'kit': it tells" in run(data, "--strata kit").error
    assert "'age': with total it tells" in run(data, "--covariates id,age,total").error
    assert "'taken': alone or with" in run(data, "--covariates age,taken").error
    assert run(data, "--strata age").is_same() and not run(data, "--covariates age,id").warnings


@pytest.mark.parametrize(("one", "other"), [("01", "1"), ("S07", "S7"), ("1-002", "1-2")])
def test_levels_that_differ_only_in_their_zeros_are_asked_about(one, other):
    data = pd.read_csv(DEFAULTS / "genotypes.csv")
    data["site"] = data.pop("genotype").map({"AA": one, "Aa": other, "aa": "1.05"})
    keys = {"time": "time", "event": "event", "treatment": "arm", "control": 0, "design": "simple"}
    for use in ({"strata": "site"}, {"where": f"site={other}"}):
        with pytest.raises(InputError, match="differ only in their zeros"):
            analyze(data, **keys | use)
    found = analyze(data, **keys, strata="site", labels={"site": {"levels": [one, other]}})
    assert len(found.counts) == 3


class TestCapitals:
    DATA = pd.read_csv(DEFAULTS / "genotypes.csv")

    def found(self, spellings=None, **keys):
        data = self.DATA.replace({"genotype": spellings or {}})
        keys |= {"design": "permuted_block", "strata": "genotype", "tests": "logrank_stratified"}
        return default_analysis(data, **keys)

    @pytest.mark.parametrize(
        "spellings", [{}, {"AA": "A/A", "Aa": "A/a", "aa": "a/a"}, {"AA": "AABb", "Aa": "AaBb"}]
    )
    def test_genotypes_stay_apart(self, spellings):
        found = self.found(spellings)
        assert len(found.counts) == 3
        assert found.tests["logrank_stratified"].pvalue == pytest.approx(0.656, abs=5e-4)

    def test_each_can_be_chosen_labelled_and_balanced(self):
        assert self.found(where="genotype=Aa").arms["patients"].sum() == sum(
            self.DATA["genotype"] == "Aa"
        )
        labels = {"genotype": {"levels": {"aa": "none", "Aa": "one", "AA": "two"}}}
        assert list(self.found(labels=labels).counts.index) == ["none", "one", "two"]
        coded = self.DATA.replace({"genotype": {"AA": "g0", "Aa": "g1", "aa": "g2"}})
        keys = {"design": "permuted_block", "strata": "genotype", "seed": 1}
        assert randomize(self.DATA, **keys).equals(randomize(coded, **keys))

    @pytest.mark.parametrize("words", [("Male", "male", "MALE"), ("M", "m", "M ")])
    def test_words_merge_unless_the_labels_list_them(self, words):
        spellings = dict(zip(["AA", "Aa", "aa"], words, strict=True))
        assert len(self.found(spellings).counts) == 1
        labels = {"genotype": {"levels": words[:2]}}
        assert len(self.found(spellings, labels=labels).counts) > 1

    @pytest.mark.parametrize("codes", [("B", "b", "c"), ("AA", "x", "aa"), ("II", "Ii", "ii")])
    def test_what_could_be_either_is_asked_about(self, codes):
        spellings = dict(zip(["AA", "Aa", "aa"], codes, strict=True))
        with pytest.raises(InputError, match="labels="):
            self.found(spellings)
        assert len(self.found(spellings, labels={"genotype": {"levels": codes}}).counts) == 3
        assert len(self.found(spellings, labels={"genotype": {"levels": codes[:1]}}).counts) < 3
