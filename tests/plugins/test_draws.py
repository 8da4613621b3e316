"""A user's own draws."""

import numpy as np
import pytest
from scipy import stats
from support import patients_of, small_study
from workflows import carsurv_in

import carsurv

pytestmark = pytest.mark.usefixtures("forgetting_plugins", "blank_pictures")


def with_time(text):
    study = small_study()
    study["cases"]["one"]["event_time"] = text
    return study


def test_arguments_may_vary_by_patient_or_be_left_out():
    @carsurv.draw
    def loglogistic(u, scale, shape=2):
        return scale * (u / (1 - u)) ** (1 / shape)

    carsurv.draw(stats.fisk.ppf)
    for text in ("loglogistic(1 + z)", "fisk(2, scale=1 + z)"):
        patients = patients_of(5000, covariates={"z": "bernoulli(0.5)", "y": text})
        scaled = patients.covariate("y") / (1 + patients.covariate("z"))
        assert stats.kstest(scaled[0], stats.fisk(2).cdf).pvalue > 0.01


def test_groups_are_right_though_it_falls_as_the_uniform_rises():
    @carsurv.draw
    def falling(u):
        return -np.log(u)

    patients = patients_of(20_000, covariates={"y": "falling()", "g": "quantile_group(y, 20)"})
    y, groups = patients.covariate("y"), patients.covariate("g")
    assert y[groups == 1].max() == pytest.approx(-np.log(0.95), rel=0.05)


def test_only_a_discrete_one_is_a_stratum():
    carsurv.draw(stats.nbinom.ppf, discrete=True)
    carsurv.draw(stats.fisk.ppf)
    assert patients_of(covariates={"k": "nbinom(2, 0.5)"}, strata="k").strata.count > 5
    with pytest.raises(ValueError, match="continuous"):
        patients_of(covariates={"k": "fisk(2)"}, strata="k")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (lambda u: 1 / 0, "(?s)event_time.*ZeroDivisionError"),
        (lambda u: u[1:], "one number for each"),
        (lambda u: np.random.default_rng().random(len(u)), "two values for one patient"),
        (lambda u: u / u.mean(), "two values for one patient"),
    ],
)
def test_faults_stop_the_run(body, cause):
    @carsurv.draw
    def mine(u):
        return body(u)

    with pytest.raises(carsurv.InputError, match=cause):
        carsurv.run_study(with_time("mine() * exp(theta*treated)"))


def test_our_names_are_taken():
    with pytest.raises(carsurv.InputError, match="carsurv's own"):
        carsurv.draw(stats.gamma.ppf)


def test_an_edit_simulates_its_cases_again(write_study, tmp_path):
    path, summaries = write_study(with_time("mine(10 * exp(theta*treated))")), []
    for power in (1, 2):
        code = (
            f"import carsurv\n@carsurv.draw\ndef mine(u, scale):\n    return scale * u**{power}\n"
        )
        (tmp_path / "mine.py").write_text(code)
        done = carsurv_in(tmp_path, "run", path, "--plugin", "mine.py")
        assert done.returncode == 0, done.stderr
        summaries.append((tmp_path / "results/main/summary.csv").read_text())
        carsurv.plugins.loading.FILES.clear()
    assert summaries[0] != summaries[1]
    assert "plug-in mine" in (tmp_path / "results/report.html").read_text()
