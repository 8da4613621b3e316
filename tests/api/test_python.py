"""Planning from Python."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import monitored_study, small_study

import carsurv
from carsurv import InputError


def test_a_mapping_is_a_study_file(write_study, tmp_path, monkeypatch, capsys):
    expected, study = carsurv.run_study(write_study(small_study())), small_study()
    study["designs"]["blocks"] = carsurv.PermutedBlock()
    study["studies"]["main"] |= {"theta": np.array([0, 0.5]), "n": range(60, 61)}
    study["studies"]["main"] |= {"replicates": np.int64(40), "cases": ("one",)}
    before = repr(study)
    pd.testing.assert_frame_equal(carsurv.run_study(study), expected)
    pd.testing.assert_frame_equal(carsurv.simulate(study, progress=False).summary, expected)
    assert repr(study) == before and capsys.readouterr().err == ""
    monkeypatch.chdir(tmp_path)
    including = {"include": "study.yaml", "studies": {"more": study["studies"]["main"]}}
    found = carsurv.run_study(including, study="more")
    pd.testing.assert_frame_equal(found.assign(study="main"), expected)


def test_one_trial_is_the_one_that_replay_writes(write_study, command):
    study = small_study(cases=[{"one": {"k": [1, 2]}}])
    study["cases"]["one"] |= {"parameters": {"k": 1}, "censoring_time": "k * 10"}
    flags = "--design blocks --theta 0.5 --parameters k=2 --replicate 7"
    written = pd.read_csv(io.StringIO(command("replay", write_study(study), flags=flags)[1]))
    cell = {"design": "blocks", "theta": 0.5, "parameters": {"k": 2}, "replicate": 7}
    pd.testing.assert_frame_equal(carsurv.simulate_trial(study, **cell), written)


def test_a_size_is_the_one_that_the_command_finds(write_study, command, capsys):
    study = monitored_study(tests="logrank")
    flags = "--solve events --n 600 --power 0.7 --replicates 200 --json"
    expected = json.loads(command("size", write_study(study), flags=flags)[1])
    sizes = carsurv.find_size(study, solve="events", n=600, power=0.7, replicates=200)
    assert "sizes: 100%" in capsys.readouterr().err
    [row], [theirs] = sizes.dropna(axis=1).to_dict("records"), expected["sizes"]
    assert row.items() <= theirs.items() and sizes.attrs["held_fixed"] == expected["held_fixed"]


def looped():
    study = small_study()
    study["cases"]["again"] = study
    return study


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda s: carsurv.simulate(small_study(n=2)), "^the study: studies.main.n: must be"),
        (lambda s: carsurv.simulate(s | {"sed": 1}), "^the study: sed: .* did you mean 'seed'"),
        (lambda s: carsurv.simulate(small_study(n={60, 80})), "n: a set has no order"),
        (lambda s: carsurv.simulate(looped()), "levels of nesting"),
        (lambda s: carsurv.simulate([s]), "expected a path or a mapping, but found list"),
        (lambda s: carsurv.simulate(s).looks, "no looks, which need a case with interim"),
        (lambda s: carsurv.simulate(s).figures("look"), "did you mean 'looks'"),
        (lambda s: carsurv.simulate(s).report("r.pdf"), "must end in one of .html"),
        (lambda s: carsurv.simulate_trial(s), "name the design: one of blocks, minimized"),
        (
            lambda s: carsurv.simulate_trial(s, design="blocks", theta=0, replicate=40),
            "^replicate:",
        ),
        (lambda s: carsurv.find_size(s, power=80), "^power: give a fraction"),
        (lambda s: carsurv.find_size(s, n=100), "^n= holds the patients fixed"),
        (lambda s: carsurv.find_size(s, theta=0), "^theta: .* no effect to detect"),
        (lambda s: carsurv.find_size(s, tests="logrnk"), "^tests: .*did you mean 'logrank'"),
    ],
)
def test_mistakes_are_in_pythons_terms(call, said):
    with pytest.raises(InputError, match=said):
        call(small_study())
