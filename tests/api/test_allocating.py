"""`allocate` and `audit`."""

import json
import shlex
import stat

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, DEFAULTS

import carsurv
from carsurv import InputError
from carsurv.numerics.streams import Stream
from carsurv.randomization.design import Strata
from carsurv.randomization.next_patient import replay
from carsurv.randomization.registry import make_design

SEED = 2**127 + 12345
RELEASED = {"treatment": "arm", "strata": ["site", "stage"], "seed": 481516234, "weak_seed": True}
TWO_TO_ONE = RELEASED | {"design": "minimization(p=0.8,allocation=2/3)", "control": "Placebo"}
YORK = {"site": "York", "stage": 3}
DESIGNS = [
    {"method": "minimization", "p": 0.8},
    {"method": "minimization", "p": 1, "imbalance": "absolute", "weights": [0.1, 0.3]},
    {"method": "minimization", "allocation": "2:1", "p": 0.9},
    {"method": "minimization", "ratio": [1, 2, 1], "imbalance": "absolute"},
    {"method": "hu_hu", "ratio": [1, 1, 1], "stratum_weight": 2},
    {"method": "biased_coin"},
    {"method": "biased_coin", "allocation": "1:3"},
    {"method": "urn", "s": 0, "omega": 2},
    {"method": "big_stick", "max_imbalance": 2},
    {"method": "simple", "ratio": [1, 2, 3]},
]


@pytest.mark.parametrize("settings", DESIGNS, ids=str)
def test_the_probabilities_are_the_simulations(settings):
    """The kernel is given the same earlier patients, and then 3,600 evenly spread words."""
    design, rng = make_design(settings), np.random.default_rng(1)
    factors, words = rng.integers(3, size=(2, 1, 25)), Stream.named(1).words(0, 25)[:, 0]
    for n in range(1, 26):
        strata = Strata.from_factors(factors[:, :, :n], (1, n))
        every = np.tile(words[:n, None], 3600)
        every[-1] = (np.arange(3600) + 0.5) / 3600 * 2**32
        arms = design.assign_arms(strata.codes[0], strata.levels, every)
        found = replay(design, strata, arms[:-1, 0].astype(int), np.full(n - 1, -1), words[:n])
        np.testing.assert_allclose(
            found.chances[-1], np.bincount(arms[-1], minlength=design.arms) / 3600, atol=6e-4
        )
        by_seed = np.take(design.virtual_arms, found.by_seed)
        assert list(by_seed) == list(design.assign_trials(strata, words[:n, None])[0])


@pytest.fixture
def so_far(tmp_path):
    rows = "id,site,stage,arm\n1,A,1,drug\n2,A,2,drug\n3,B,2,placebo\n4,B,2,placebo\n5,A,1,drug\n"
    (tmp_path / "a.csv").write_text(rows)
    return tmp_path / "a.csv"


NEXT = f"--treatment arm --design minimization --p 0.8 --strata site,stage --seed {SEED}"
NEXT += " --control placebo --patient"


def test_the_next_patient_by_hand(command, so_far):
    before = so_far.read_bytes()
    found = json.loads(command("allocate", so_far, flags=f"{NEXT} site=a,stage=2.0 --json")[1])
    assert found["counts"]["site = A"] == {"drug": 3, "placebo": 0} and found["number"] == 6
    assert found["imbalances"] == {"drug": 4**2 + 0, "placebo": 2**2 + 2**2}
    assert found["probabilities"] == pytest.approx({"drug": 0.2, "placebo": 0.8})
    printed = command(
        "allocate", so_far, flags=f"{NEXT} site=C --patient stage=2 --stratum site=A,B,C"
    )[1]
    assert "site = C" in printed and "does not conceal" in printed
    assert so_far.read_bytes() == before


def test_a_trial_from_its_first_patient_with_a_correction(tmp_path):
    rng, path = np.random.default_rng(2), tmp_path / "a.csv"
    path.write_text("site,arm\n")
    asked = {
        "treatment": "arm",
        "strata": {"site": "x,y"},
        "seed": SEED,
        "control": "C",
        "treated": "T",
    }
    asked["design"] = carsurv.Minimization(p=1, allocation="2:1")
    first = carsurv.allocate(path, **asked, patient={"site": "x"})
    assert first.probabilities == pytest.approx({"C": 1 / 3, "T": 2 / 3})
    rows = [("x", first.arm, first.virtual_arm)]
    for k in range(60):
        if k == 20:
            rows[3] = ("y" if rows[3][0] == "x" else "x", *rows[3][1:])
        site, table = (
            rng.choice(["x", "y"]),
            pd.DataFrame(rows, columns=["site", "arm", "virtual_arm"]),
        )
        step = carsurv.allocate(table, **asked, patient={"site": site})
        rows.append((site, step.arm, step.virtual_arm))
    counts = table.groupby("site").arm.value_counts().unstack()
    assert (abs(counts["T"] - 2 * counts["C"]) <= 2).all()


def test_each_patient_has_a_random_number_of_their_own():
    table = pd.DataFrame({"arm": ["a", "b"] * 40})
    arms = [
        carsurv.allocate(table[:n], treatment="arm", design="simple", seed=SEED, control="a").arm
        for n in range(2, 80)
    ]
    assert 25 < arms.count("a") < 53


@pytest.mark.usefixtures("forgetting_plugins")
def test_a_plugins_rule_sees_the_recorded_arms(so_far):
    @carsurv.design
    def by_counts(history, patient):
        return (history.in_margins[0, ::-1] + 1) / (history.in_margins[0].sum() + 2)

    found = carsurv.allocate(
        so_far,
        treatment="arm",
        design=by_counts,
        strata="site",
        patient={"site": "A"},
        seed=SEED,
        control="drug",
    )
    audit = carsurv.audit(
        so_far, treatment="arm", design=by_counts, strata="site", seed=SEED, control="drug"
    )
    assert list(audit.patients.probability) == pytest.approx([1 / 2, 1 / 3, 1 / 2, 1 / 3, 1 / 4])
    assert found.probabilities == pytest.approx({"drug": 0.2, "placebo": 0.8})


@pytest.mark.parametrize(
    ("added", "flags", "said"),
    [
        ("", "site=A", "--patient: stage needs a value"),
        ("", "site=A,stage=1,age=3", "unknown factor 'age'"),
        ("", "site=A,stage=1,Site=B", "a factor is given twice"),
        ("", "site=A,stage=1,site=B", "name each factor once"),
        ("", "site=C,stage=1", "no earlier patient has site = C, only A, B"),
        ("", "site=D,stage=1 --stratum site=A,B,C", "unknown site 'D'"),
        (
            "6,D,1,drug\n",
            "site=A,stage=1 --stratum site=A,B",
            "line 7: --stratum does not list 'D'",
        ),
        ("", "site=A,stage=1 --stratum age=1,2", "--stratum: unknown factor 'age'"),
        ("", "site=A,stage=1 --ratio 1:1:1", "name them all"),
        ("", "site=A,stage=1 --treated drg", "check their spelling"),
        ("6,A,1,\n", "site=A,stage=1", "column 'arm', line 7: the value is missing"),
        ("6,,1,drug\n", "site=A,stage=1", "column 'site', line 7: the value is missing"),
        ("5,A,1,drug\n", "site=A,stage=1", "a patient must have one row"),
    ],
)
def test_mistakes_in_allocating(command, so_far, added, flags, said):
    so_far.write_text(so_far.read_text() + added)
    status, _, errors = command("allocate", so_far, flags=f"{NEXT} {flags}")
    assert status == 2 and said in errors


def test_blocks_are_for_a_schedule(so_far):
    with pytest.raises(InputError, match="`schedule` writes its list"):
        carsurv.allocate(so_far, treatment="arm", design="permuted_block", seed=SEED)


@pytest.mark.parametrize(
    ("arms", "keys", "said"),
    [
        ("ab", {}, "name the control with control="),
        ("12", {}, "name the control with control="),
        ("abc", {"control": "a"}, "the others in the design's order"),
        ("aa", {"control": "A1"}, "no patient has 'A1'"),
        ("ab", {"treated": "b"}, "name the control arm"),
    ],
)
def test_no_arms_place_is_guessed(arms, keys, said):
    design = carsurv.Simple(ratio=[1] * len(arms))
    with pytest.raises(InputError, match=said):
        carsurv.allocate(
            pd.DataFrame({"arm": [*arms]}), treatment="arm", design=design, seed=SEED, **keys
        )


def test_numbered_arms_need_no_names():
    table = pd.DataFrame({"arm": [2, 0, 1, 1]})
    asked = {"treatment": "arm", "design": "biased_coin(ratio=[1,1,1])", "seed": SEED}
    named = carsurv.allocate(table, **asked, control=0, treated=[1, 2])
    assert carsurv.allocate(table, **asked).to_dict() == named.to_dict()


@pytest.mark.parametrize(
    "flags",
    [
        "--ratio 1:2 --control placebo --patient stage=3.0,SITE=york --strata stage,site",
        "--allocation 4:2 --control PLACEBO --treated drug --patient site=York --patient stage=3"
        " --stratum site=York,Bath,Leeds,Hull --stratum stage=3,2,1",
    ],
)
def test_no_spelling_changes_the_answer(command, flags):
    path = DEFAULTS / "so_far_two_to_one.csv"
    flags += " --treatment arm --design minimization --p 4/5 --seed 481516234 --weak-seed --json"
    found = json.loads(command("allocate", path, flags=flags)[1])
    expected = carsurv.allocate(path, **TWO_TO_ONE, patient=YORK).to_dict()
    assert expected["probabilities"]["Drug"] == pytest.approx(4 / 15)
    for key in ("arm", "virtual_arm", "probabilities", "imbalances", "counts"):
        assert found[key] == expected[key]


def test_sites_that_differ_in_their_zeros():
    asked = RELEASED | {"design": "minimization(p=0.8)", "control": "Placebo", "strata": "site"}
    asked |= {"data": DEFAULTS / "so_far_zeros.csv", "patient": {"site": 1}}
    with pytest.raises(InputError, match="lines 2, 3: '01', '1' differ only in their zeros"):
        carsurv.allocate(**asked)
    apart = carsurv.allocate(**asked, stratum={"site": ["1", "01", "2"]})
    assert apart.counts["site = 1"] == {"Placebo": 2, "Drug": 0}


def test_a_new_genotype_is_not_an_old_one_misspelt():
    asked = {"treatment": "arm", "design": "minimization", "seed": SEED, "patient": {"g": "aa"}}
    table = pd.DataFrame({"g": ["AA", "AA"], "arm": [0, 1]})
    with pytest.raises(InputError, match="no earlier patient has g = aa"):
        carsurv.allocate(table, **asked, strata="g")
    found = carsurv.allocate(table, **asked, strata={"g": ["AA", "Aa", "aa"]})
    assert found.counts["g = aa"] == {"0": 0, "1": 0}


@pytest.mark.parametrize(
    ("column", "design", "treated"),
    [
        ("even", "minimization(p=0.8)", "drug"),
        ("two_to_one", "minimization(p=0.8,allocation=2/3)", "drug"),
        ("three_arms", "hu_hu(ratio=[1,2,2])", "low,high"),
        ("urn", "urn", "drug"),
    ],
)
def test_released_allocations_come_out_the_same(column, design, treated):
    table = pd.read_csv(DATA / "allocated" / "one_by_one.csv")
    asked = RELEASED | {"treatment": column, "design": design, "control": "placebo"}
    assert carsurv.audit(table, **asked, treated=treated).differences == []
    last = carsurv.allocate(
        table[:-1], **asked, treated=treated, patient=dict(table.loc[39, ["site", "stage"]])
    )
    assert last.arm == table[column][39]


def test_a_released_trial_with_a_correction_goes_on_once_completed():
    """Its third patient's site was corrected after the twentieth had come."""
    table = pd.read_csv(DATA / "allocated" / "one_by_one.csv").assign(arm=lambda t: t.corrected)
    asked = TWO_TO_ONE | {"control": "placebo"}
    with pytest.raises(InputError, match="`audit` with out="):
        carsurv.allocate(table[:20], **asked, patient=YORK)
    rows = carsurv.audit(table[:20], **asked).patients
    for k in range(20, 40):
        patient = dict(table.loc[k, ["site", "stage"]])
        step = carsurv.allocate(rows, **asked, patient=patient)
        rows.loc[k] = patient | {"arm": step.arm, "virtual_arm": step.virtual_arm}
    assert list(rows.arm) == list(table.arm)


@pytest.mark.parametrize("fault", ["sorted", "seed", "deleted"])
def test_virtual_arms_are_found_again_only_if_every_arm_agrees(fault):
    name = "so_far_resorted.csv" if fault == "sorted" else "so_far_two_to_one.csv"
    table = pd.read_csv(DEFAULTS / name).drop([7] if fault == "deleted" else [])
    asked = TWO_TO_ONE | {"seed": 481516243 if fault == "seed" else 481516234}
    with pytest.raises(InputError, match="cannot be found again"):
        carsurv.allocate(table, **asked, patient=YORK)


@pytest.mark.parametrize("name", ["done.csv", "done.xlsx"])
def test_a_sorted_file_is_completed_by_its_order(command, tmp_path, name):
    flags = "--treatment arm --design minimization --p 0.8 --allocation 2:1 --control Placebo"
    flags += " --strata site,stage --seed 481516234 --weak-seed --json"
    sorted_file, done = DEFAULTS / "so_far_resorted.csv", tmp_path / name
    writing = f"{flags} --order patient_id --out {done}"
    found = json.loads(command("audit", sorted_file, flags=writing)[1])
    assert (found["patients"], found["differences"]) == (60, [])
    assert stat.S_IMODE(done.stat().st_mode) == 0o600
    step = json.loads(command("allocate", done, flags=f"{flags} --patient site=York,stage=3")[1])
    assert step["probabilities"]["Drug"] == pytest.approx(4 / 15)
    assert "exists already" in command("audit", sorted_file, flags=writing)[2]
    assert "is being read" in command("audit", done, flags=f"{writing} --force")[2]


@pytest.mark.parametrize("form", ["P{}", "2024-01-01 10:{:02}", "{}.5"])
def test_the_order_may_be_of_identifiers_dates_or_numbers(form):
    table = pd.read_csv(DEFAULTS / "so_far_resorted.csv")
    table["when"] = (table.patient_id - 1).map(form.format)
    assert carsurv.audit(table, **TWO_TO_ONE, order="when").differences == []


@pytest.fixture(scope="module")
def completed():
    return carsurv.audit(DEFAULTS / "so_far_two_to_one.csv", **TWO_TO_ONE).patients


@settings(max_examples=10)
@given(order=st.permutations(range(60)))
def test_with_virtual_arms_on_record_no_order_changes_the_answer(completed, order):
    first, second = (
        carsurv.allocate(table, **TWO_TO_ONE, patient=YORK)
        for table in (completed, completed.iloc[order])
    )
    assert (first.arm, first.virtual_arm) == (second.arm, second.virtual_arm)
    assert first.probabilities == second.probabilities


def test_only_the_later_virtual_arms_may_be_recorded(completed):
    table = completed.assign(virtual_arm=completed.virtual_arm.where(np.arange(60) >= 50))
    found = carsurv.allocate(table, **TWO_TO_ONE, patient=YORK)
    assert found.probabilities["Drug"] == pytest.approx(4 / 15)
    renamed = completed.rename(columns={"virtual_arm": "VARM"})[::-1]
    found = carsurv.allocate(renamed, **TWO_TO_ONE, patient=YORK, virtual_arm="VARM")
    assert found.probabilities["Drug"] == pytest.approx(4 / 15)


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"design": "minimization(p=0.8)"}, "has no virtual arms"),
        ({"design": "minimization(p=0.8,ratio=[2,1])"}, "virtual arm of Drug is 3, not 2"),
        ({"control": "Drug"}, "virtual arm of Drug is 1, not 2"),
        ({"virtual_arm": "varm"}, "unknown column 'varm'"),
    ],
)
def test_virtual_arms_must_fit_the_design(completed, keys, said):
    with pytest.raises(InputError, match=said):
        carsurv.allocate(completed, **TWO_TO_ONE | keys, patient=YORK)


def test_the_audit_names_the_patient_who_was_given_another_arm(command, tmp_path):
    table = pd.DataFrame({"patient_id": [f"P{k}" for k in range(30)], "arm": 0})
    asked = {"treatment": "arm", "design": "biased_coin", "seed": SEED, "control": 0, "treated": 1}
    for k in range(30):
        table.loc[k, "arm"] = int(carsurv.allocate(table[:k], **asked).arm) ^ (k == 11)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    [found] = carsurv.audit(path, **asked).differences
    assert (found["number"], found["place"], found["patient"]) == (12, "line 13", "P11")
    assert (found["arm"], found["seed_arm"]) == (str(table.arm[11]), str(1 - table.arm[11]))
    assert carsurv.allocate(path, **asked).differences == [found]
    for name in ("audit", "allocate"):
        printed = command(name, path, flags=f"--treatment arm --design biased_coin --seed {SEED}")[
            1
        ]
        assert "1 of the 30 recorded patients, in line 13" in " ".join(printed.split())


def chance_of_drug(rows, site, stage):
    """Minimization with p = 0.8 over three virtual arms, of which the first is the control."""
    costs = np.array(
        [sum((s == site) + (t == stage) for s, t, v in rows if v == k) for k in (1, 2, 3)]
    )
    is_best = costs == costs.min()
    return (0.4 / 3 + 0.6 * is_best / is_best.sum())[1:].sum()


def test_sixty_patients_with_a_typo_a_correction_and_a_sorted_file(command, tmp_path):
    path, seed, rng = tmp_path / "a.csv", tmp_path / "seed.txt", np.random.default_rng(3)
    flags = "--treatment arm --control Placebo --treated Drug --design minimization --p 0.8"
    flags += " --allocation 2:1 --stratum site=Hull,Leeds,York --stratum stage=1,2 --json"
    flags += f" --seed-file {shlex.quote(str(seed))} --patient"
    table = pd.DataFrame(columns=["patient_id", "site", "stage", "arm", "virtual_arm"])
    for k in range(60):
        if k == 25:
            table.loc[3, "stage"] = 3 - table.stage[3]
        if k == 40:
            table = table.sort_values(["site", "arm"])
        table.to_csv(path, index=False)
        if k in (0, 10):
            assert command("allocate", path, flags=f"{flags} site=Yrok,stage=1")[0] == 2
            assert seed.exists() == (k > 0)
        site, stage = str(rng.choice(["Hull", "Leeds", "York"])), int(rng.integers(1, 3))
        step = json.loads(command("allocate", path, flags=f"{flags} site={site},stage={stage}")[1])
        chance = chance_of_drug(table[["site", "stage", "virtual_arm"]].to_numpy(), site, stage)
        word = Stream.named(int(seed.read_text()), "allocate").words(0, k + 1)[-1, 0]
        assert step["probabilities"]["Drug"] == pytest.approx(chance)
        assert step["arm"] == ("Drug" if (int(word) + 0.5) / 2**32 < chance else "Placebo")
        table.loc[k] = [k + 1, site, stage, step["arm"], step["virtual_arm"]]
    assert stat.S_IMODE(seed.stat().st_mode) == 0o600
    seed.unlink()
    status, _, errors = command("allocate", path, flags=f"{flags} site=York,stage=1")
    assert status == 2 and "a trial that has not begun" in errors and not seed.exists()


def test_allocating_needs_a_seed_that_is_kept_and_long(so_far):
    asked = {"treatment": "arm", "design": "urn", "control": "placebo"}
    with pytest.raises(InputError, match="seed_file="):
        carsurv.allocate(so_far, **asked)
    with pytest.raises(InputError, match="weak_seed=True"):
        carsurv.allocate(so_far, **asked, seed=10**19 - 1)


def test_a_files_text_stays_text_in_the_audit(tmp_path):
    when = pd.date_range("2024-01-01", periods=3, tz="UTC")
    table = pd.DataFrame({"patient": ["=1+1", "a\x1bb", "c"], "when": when, "arm": [0, 1, 0]})
    asked = {"treatment": "arm", "design": "urn", "seed": SEED, "order": "when"}
    carsurv.audit(table, **asked, out=tmp_path / "a.xlsx")
    assert list(pd.read_excel(tmp_path / "a.xlsx").patient) == ["=1+1", "a?b", "c"]
    with pytest.raises(InputError, match="for a formula"):
        carsurv.audit(table, **asked, out=tmp_path / "a.csv")
