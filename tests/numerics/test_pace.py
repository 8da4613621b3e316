import pytest
from support import small_study

from carsurv import InputError
from carsurv.numerics import pace
from carsurv.store.coverage import Inventory, plan_study
from carsurv.study.loading import load_study_file


@pytest.fixture
def slowness(monkeypatch, tmp_path):
    """As a new process on a new machine would find it, given the variable or not."""

    def find(given=""):
        monkeypatch.setenv(pace.SLOWNESS_VARIABLE, given)
        pace.slowness.cache_clear()
        return pace.slowness()

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    yield find
    pace.slowness.cache_clear()


def test_it_is_measured_once_and_again_after_damage(slowness, tmp_path):
    measured = slowness()
    [record] = tmp_path.iterdir()
    assert float(record.read_text()) == measured > 0
    record.write_text("123")
    assert slowness() == 123
    record.write_text("nan")
    assert slowness() == float(record.read_text()) > 0


def test_a_slower_machine_gets_more_jobs_of_the_same_length(slowness):
    file, counts = load_study_file(small_study(replicates=10_000_000)), []
    for given in ("1", "4"):
        slowness(given)
        jobs = plan_study(file, "main", Inventory()).jobs.values()
        assert all(15 < job.seconds < 20.1 for job in jobs)
        counts.append(len(jobs))
    assert counts[1] / counts[0] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("given", ["0", "fast", "inf"])
def test_a_bad_value_is_named(slowness, given):
    with pytest.raises(InputError, match=f"CARSURV_SLOWNESS: expected a number above 0.*{given}"):
        slowness(given)
