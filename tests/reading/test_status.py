from itertools import cycle, permutations

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import DEFAULTS, SIXTY, default_analysis

from carsurv import InputError, analyze

ARGUMENTS = {"time": "days", "treatment": "arm", "control": "placebo", "design": "simple"}


def coded(clean, event, censored, name="status"):
    status = np.where(clean["status"] == 1, event, censored)
    return clean.drop(columns="status").assign(**{name: status})


@pytest.fixture
def labelled(clean, tmp_path):
    """An SPSS file whose first label is the event's and whose second is the censored's."""

    def write(labels, **options):
        data = coded(clean, *list(labels)[:2])
        path = tmp_path / "trial.sav"
        pyreadstat.write_sav(data, path, variable_value_labels={"status": labels}, **options)
        return path

    return write


def test_labels_outrank_the_guess_from_1_and_2(run):
    found = run("labelled_status.sav")
    assert found.is_same() and "Relapsed (1) = event, Censored (2) = censored" in found.notes
    assert run("labelled_status.sav", "--event-value relapsed").is_same()
    assert "2 is labelled 'Censored'" in run("labelled_status.sav", "--event-value 2").error


@pytest.mark.parametrize(
    "labels",
    [
        {0: "Progressed", 1: "Progression-free"},
        {1: "Yes", 2: "No"},
        {1: "Dead of disease", 0: "Alive"},
        {2: "Graft lost", 1: "Censored"},
        {1: "1", 2: "0"},
        {0: "Verstorben", 1: "Lebt", 9: "Unbekannt"},
    ],
    ids=str,
)
def test_labels_that_settle_it(run, labelled, labels):
    assert run(labelled(labels)).is_same()


@pytest.mark.parametrize(
    "labels",
    [
        {1: "Graft lost", 2: "Functioning"},
        {0: "Graft lost", 1: "Functioning"},
        {1: "Died without relapse", 2: "Alive"},
        {0: "Dead", 1: "Alive with disease"},
    ],
    ids=str,
)
def test_labels_that_leave_doubt_are_shown(run, labelled, labels):
    error = run(labelled(labels)).error
    assert all(repr(label) in error for label in labels.values()) and "--event-value" in error
    assert run(labelled(labels), f"--event-value '{next(iter(labels.values()))}'").is_same()


def test_a_description_that_disagrees_is_asked_about(run, labelled):
    found = run(labelled({1: "Yes", 0: "No"}, column_labels={"status": "Censored?"}))
    assert "'Censored?', suggests that it flags censoring" in found.error


@pytest.mark.parametrize(
    "name",
    [
        "censorship",
        "OS_CNSR",
        "cnsr_os",
        "oscens",
        "PFS.CENS",
        "isCensored",
        "censor1",
        "alive_at_end",
        "zensiert",
    ],
)
def test_a_name_that_says_censoring(run, clean, name):
    inverted = coded(clean, 0, 1, name)
    assert "--censor," in run(inverted, f"--event {name}").error
    assert run(inverted, f"--censor {name}").is_same()


def test_a_value_or_words_outrank_such_a_name(run, clean):
    assert run(coded(clean, 1, 0, "OS_CNSR"), "--event OS_CNSR --event-value 1").is_same()
    assert run(coded(clean, "Dead", "Alive", "OS_CNSR"), "--event OS_CNSR").is_same()


def test_the_censorship_file(run):
    assert "--censor," in run("censorship.csv", "--event censorship").error
    assert run("censorship.csv", "--censor censorship").is_same()


@pytest.mark.parametrize("name", ["died", "os_event", "uncensored"])
def test_a_name_that_says_events(run, clean, name):
    assert "give it as --event," in run(coded(clean, 1, 0, name), f"--censor {name}").error


@pytest.mark.parametrize(
    "name", ["uncensored", "licence_lost", "license_lost", "dead_or_alive", "relapse_free_status"]
)
def test_names_that_say_nothing_against_it(run, clean, name):
    found = run(coded(clean, 1, 0, name), f"--event {name}")
    assert found.is_same() and not found.warnings


def test_cens_could_mean_either(run, clean):
    data = coded(clean, 1, 0, "cens")
    assert "give it as --censor, or else name" in run(data, "--event cens").error
    assert run(data, "--event cens --event-value 1").is_same()


def test_a_legend_in_the_heading(run, clean):
    name = "Status (1=dead, 2=alive)"
    assert run(coded(clean, 1, 2, name), f"--event '{name}'").is_same()


@pytest.mark.parametrize(
    "words",
    [
        ("1:DECEASED", "0:LIVING"),
        ("1:Recurred/Progressed", "0:DiseaseFree"),
        ("Checked", "Unchecked"),
        ("Relapse", "No relapse"),
        ("Death", "None"),
        ("1", "5.397605346934028e-79"),
        ("0.9999999999999999", "-0"),
    ],
    ids=str,
)
def test_statuses_as_programs_write_them(run, clean, words):
    assert run(coded(clean, *words)).is_same()


def test_none_among_outcomes_is_no_event(run):
    flags = "--event outcome --event-value Death,Relapse"
    assert run("status_none.csv", flags).is_same()
    assert run("status_none.csv", flags + " --drop-missing").is_same()
    error = run("status_none.csv", "--event outcome").error
    assert "'Death', 'None', 'Relapse'" in error and "missing" not in error
    one = run("status_none.csv", "--event outcome --event-value Death")
    assert "'Relapse' sounds like an event" in one.error
    flags = "--event outcome --event-value Death --censored-value Relapse"
    assert "Death = event, None, Relapse = censored" in run("status_none.csv", flags).notes


def test_none_beside_alive_could_be_either(run, clean):
    data = coded(clean, "Dead", "Alive")
    data.loc[0, "status"] = "None"
    error = run(data).error
    assert "('None')" in error and "--censored-value None" in error and "--drop-missing" in error
    assert run(data, "--censored-value None").is_same()
    assert run(data, "--drop-missing").z == run(clean[1:]).z


@pytest.mark.parametrize("mark", ["", "-", "NA"])
def test_dropping_every_censored_patient_is_neither_advised_nor_done(run, clean, mark):
    data = coded(clean, "Death", mark)
    for flags in ("", "--drop-missing"):
        error = run(data, flags).error
        assert "22 of the 22 patients" in error and "--censored-value" in error
        assert "--drop-missing" not in error
    assert run(data, f"--censored-value='{mark}'").is_same()


def test_pandas_turns_none_into_nan():
    data = pd.read_csv(SIXTY / "status_none.csv")
    arguments = ARGUMENTS | {"event": "outcome", "event_value": ["Death", "Relapse"]}
    with pytest.raises(InputError, match="censored_value=''"):
        analyze(data, **arguments, drop_missing=True)
    found = analyze(data, **arguments, censored_value="").tests["logrank"]
    assert found.statistic == pytest.approx(-2.789028, abs=1e-6)


def test_censored_value_alone(run, clean):
    assert run(coded(clean, 1, 2), "--censored-value 2").is_same()
    assert "the same value" in run(clean, "--event-value 1 --censored-value 1").error


def test_a_list_of_codes_is_not_a_decimal(run, clean):
    data = coded(clean, np.arange(60) % 2, 2)
    assert run(data, "--event-value 1,0").is_same()


@pytest.mark.parametrize(
    "words", [("Dead", "Alive"), ("Event", "Censored"), ("Yes", "No"), ("Lost", "Kept")], ids=str
)
def test_codes_with_words_are_read_rightly_or_refused(clean, words):
    for codes, name in zip(permutations([0, 1, 2], 2), cycle(["status", "died", "outcome"])):
        data = coded(clean, f"{codes[0]}: {words[0]}", f"{codes[1]}: {words[1]}", name)
        if words == ("Lost", "Kept"):
            with pytest.raises(InputError, match="event_value="):
                analyze(data, event=name, **ARGUMENTS)
        else:
            found = analyze(data, event=name, **ARGUMENTS).tests["logrank"]
            assert found.statistic == pytest.approx(-2.789028, abs=1e-6)


@pytest.mark.parametrize(
    "keys",
    [
        {"where": "risk=low"},
        {"treatment": "three", "control": "low 0", "treated": "low 1"},
        {"hypotheses": {"low": {"weight": 1, "where": "risk=low"}}},
    ],
    ids=["a subgroup", "a pair of arms", "a hypothesis"],
)
def test_patients_with_only_the_1s_of_1_and_2_have_no_events(keys):
    data = pd.read_csv(DEFAULTS / "status_1_2.csv")
    data["three"] = data["risk"] + " " + data["arm"].astype(str)
    with pytest.raises(InputError, match="there are no events"):
        default_analysis(data, **keys)


def test_the_1s_and_2s_of_a_column_that_also_has_0s_are_asked_about(run, clean):
    data = clean.assign(status=clean["status"] + (clean["age"] > 50), old=clean["age"] > 50)
    assert "--event-value" in run(data, "--where old=True").error


def test_rows_that_speak_for_themselves_are_read_whatever_the_others_hold(run, clean):
    both = pd.concat([clean.assign(kind="a"), clean.assign(kind="b", status="see note")])
    assert run(both, "--where kind=a").is_same()
