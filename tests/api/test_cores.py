"""`simulate` and `find_size` on several cores."""

import os
import signal

import pandas as pd
import pytest
from support import monitored_study, small_study, study_of_arms

import carsurv
from carsurv.common import cores


@pytest.fixture
def forks(monkeypatch):
    """However quick the work and small its batches, it is shared. This lists the forks' sizes."""
    made, fork = [], cores._forked
    monkeypatch.setattr(cores, "_SECONDS_FOR_WORKER", 1e-9)
    monkeypatch.setattr(cores, "_forked", lambda *given: made.append(given[2]) or fork(*given))
    monkeypatch.setattr("carsurv.simulation.jobs.batch_size_for", lambda *_: 25)
    return made


def test_a_simulation_has_the_same_numbers(forks):
    study = study_of_arms({"analysis": {"events": [80, 190]}}, replicates=90)
    one, two = (carsurv.simulate(study, cores=n, progress=False) for n in (1, 2))
    assert forks == [2]
    for name in ("summary", "comparisons", "looks", "replicates"):
        pd.testing.assert_frame_equal(getattr(one, name), getattr(two, name), check_exact=True)


def test_a_size_is_the_same(forks):
    study, asked = monitored_study(tests="logrank"), {"solve": "events", "n": 600, "power": 0.7}
    one, two = (carsurv.find_size(study, **asked, replicates=100, cores=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    assert set(forks) == {2}


def test_a_plug_in_has_one_core_unless_told_and_its_faults_are_heard(forks, forgetting_plugins):
    here = os.getpid()

    @carsurv.statistic
    def homesick(trial):
        assert os.getpid() == here, "not at home"
        return carsurv.Score(value=float(trial.treated @ trial.event) - 9, variance=9)

    study = small_study(tests="homesick", designs="blocks", theta=0.5, replicates=100)
    assert carsurv.simulate(study).summary["failed"].tolist() == [0] and not forks
    with pytest.warns(match="homesick"):
        assert carsurv.simulate(study, cores=2).summary["failed"].tolist() == [75]


def test_a_killed_worker_is_an_error(forks):
    here = os.getpid()
    work = cores.across_cores(lambda _: os.getpid() == here or signal.raise_signal(9), range(4), 2)
    with pytest.raises(OSError, match="a worker was killed"):
        list(work)


@pytest.mark.parametrize("call", [carsurv.simulate, carsurv.find_size])
def test_no_cores_are_refused(call):
    with pytest.raises(carsurv.InputError, match=r"^cores: "):
        call(small_study(), cores=0)
