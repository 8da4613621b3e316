import pytest
from support import small_study

from carsurv import InputError
from carsurv.common.cores import slowness
from carsurv.simulation.store.coverage import Inventory, plan_study
from carsurv.simulation.study.loading import load_study_file


def test_a_slower_machine_gets_more_jobs_of_the_same_length(monkeypatch):
    file, counts = load_study_file(small_study(replicates=10_000_000)), []
    for given in ("", "4"):
        monkeypatch.setenv("CARSURV_SLOWNESS", given)
        jobs = plan_study(file, "main", Inventory()).jobs.values()
        assert all(15 < job.seconds < 20.1 for job in jobs)
        counts.append(len(jobs))
    assert counts[1] / counts[0] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("given", ["0", "fast", "inf"])
def test_a_bad_value_is_named(monkeypatch, given):
    monkeypatch.setenv("CARSURV_SLOWNESS", given)
    with pytest.raises(InputError, match=f"CARSURV_SLOWNESS: expected a number above 0.*{given}"):
        slowness()
