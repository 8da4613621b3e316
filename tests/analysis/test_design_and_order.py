"""Nothing is assumed of the order of arrival, and no test relies on a design that is ruled out."""

import numpy as np
import pandas as pd
import pytest
from support import DEFAULTS, default_analysis, warned_of

from carsurv import InputError, randomize
from carsurv.analysis import diagnostics

ARRIVED = pd.read_csv(DEFAULTS / "in_arrival_order.csv")
BLOCKS = {"design": "permuted_block", "strata": "stage"}
QUICK = BLOCKS | {"tests": "logrank_design", "resamples": 2000}


def pvalue(data, **keys):
    return default_analysis(data, **QUICK | keys).tests["logrank_design"].pvalue


def test_a_file_that_is_sorted_by_time_has_the_answer_of_its_true_order():
    found, in_order = (
        default_analysis(name, **BLOCKS, default_tests=True)
        for name in ("sorted_by_time.csv", "in_arrival_order.csv")
    )
    assert found.tests == in_order.tests and found.primary == "logrank_design"
    for test in ("logrank_design", "logrank_rerandomization"):
        assert found.tests[test].pvalue == pytest.approx(0.19, abs=0.02)
        assert found.tests[test].is_valid
    assert pvalue(ARRIVED, rows_in_order=True) == pytest.approx(0.19, abs=0.02)


@pytest.mark.usefixtures("unmeasured")
class TestAStatedOrder:
    def test_every_way_of_stating_it_agrees(self):
        numbered = ARRIVED.assign(day=np.arange(len(ARRIVED)))
        shuffled = numbered.assign(end=numbered["day"] + numbered["time"]).sort_values("time")
        ways = {"order": "day"}, {"entry": "day"}, {"time": None, "start": "day", "end": "end"}
        expected = pvalue(ARRIVED, rows_in_order=True)
        assert [pvalue(shuffled, **way) for way in ways] == pytest.approx([expected] * 3)
        assert pvalue(shuffled) != expected

    def test_the_rows_settle_its_ties_only_if_they_are_in_order(self):
        yearly = ARRIVED.assign(year=np.arange(len(ARRIVED)) // 150)
        assert pvalue(yearly.sort_values("time"), order="year") == pytest.approx(0.19, abs=0.03)
        assert pvalue(yearly.sort_values("time"), order="year") == pvalue(yearly, order="year")
        assert pvalue(yearly, order="year", rows_in_order=True) == pvalue(
            yearly, rows_in_order=True
        )

    @pytest.mark.parametrize(
        "columns", ["time", "arm", "event", ["stage", "time"], ["site", "time"], ["site", "arm"]]
    )
    @pytest.mark.parametrize("ascending", [True, False])
    def test_one_that_follows_the_outcome_is_refused(self, columns, ascending):
        data = ARRIVED.assign(site=np.arange(len(ARRIVED)) * 7 % 31)
        data = data.sort_values(columns, ascending=ascending, kind="stable")
        with pytest.raises(InputError, match=r"^order: "):
            pvalue(data.assign(row=np.arange(len(data))), order="row")
        with pytest.raises(InputError, match=r"^rows_in_order: "):
            pvalue(data, rows_in_order=True)

    def test_the_time_itself_is_no_order(self):
        with pytest.raises(InputError, match=r"^order: "):
            pvalue(ARRIVED.head(12), order="time")

    def test_a_true_one_stands_though_it_gives_most_censoring_times(self):
        rng, entry = np.random.default_rng(1), np.linspace(0, 24, 800)
        event = rng.exponential(150, 800)
        data = pd.DataFrame({"time": np.minimum(event, 26 - entry), "event": event < 26 - entry})
        data["arm"] = randomize(data, design="permuted_block", seed=1, control=0, treated=1)
        assert data["time"].corr(pd.Series(entry)) < -0.8
        assert 0 < pvalue(data, strata=None, rows_in_order=True) < 1


def test_random_orders_give_each_patient_the_arm_of_their_own_place():
    """Blocks of two leave nothing of a stratum that alone decides the time, in any order."""
    data = pd.DataFrame({"stage": np.arange(60) // 6, "arm": np.arange(60) % 2, "event": 1})
    data["time"] = data["stage"] + 1 + 0.01 * (np.arange(60) % 6)
    keys = {"design": "permuted_block(block_size=2)", "resamples": 1000}
    assert default_analysis(data, **QUICK | keys).tests["logrank_design"].design_effect < 0.2


@pytest.mark.usefixtures("unmeasured")
class TestTheDesign:
    KEYS = {"design": "minimization", "strata": "site", "resamples": 500}  # noqa: RUF012

    def test_an_allocation_that_the_data_rule_out_is_asked_for(self):
        with pytest.raises(InputError, match="allocation"):
            default_analysis("two_to_one.csv", **self.KEYS)
        with pytest.raises(InputError, match="allocation"):
            default_analysis("two_to_one.csv", tests="logrank_rerandomization")
        stated = self.KEYS | {"design": "minimization(allocation=2/3)"}
        found = default_analysis("two_to_one.csv", **stated, default_tests=True)
        assert found.primary == "logrank_design" and not found.warnings

    def test_but_not_where_nothing_turns_on_it(self):
        assert default_analysis("two_to_one.csv").tests["logrank"].is_valid

    def test_no_test_that_relies_on_a_design_that_is_ruled_out_is_valid_or_chosen(self):
        keys = self.KEYS | {"design": "minimization(allocation=1/2)", "subgroups": "site"}
        keys["default_tests"] = True
        found = default_analysis("two_to_one.csv", **keys, subgroup_variance="design")
        valid = {name for name, each in found.tests.items() if each.is_valid}
        assert valid == {"logrank_stratified", "logrank_adjusted"} and found.primary in valid
        usual = default_analysis("two_to_one.csv", **keys, subgroup_variance="usual")
        pd.testing.assert_frame_equal(found.subgroups, usual.subgroups)
        assert "design-calibrated Wald" not in found.methods

    @pytest.mark.parametrize("design", ["permuted_block", "minimization(p=0.9)"])
    def test_a_few_patients_with_no_stratum_rule_no_design_out(self, design):
        data = ARRIVED.copy()
        data["arm"] = randomize(data, design=design, strata="stage", seed=1, control=0, treated=1)
        data.loc[data.index[data["arm"] == 0][:4], "stage"] = None
        found = default_analysis(data, **QUICK | {"design": design}, drop_missing=True)
        assert found.tests["logrank_design"].is_valid

    def test_the_first_few_reruns_spare_the_others_but_change_no_verdict(self, monkeypatch):
        def is_ruled_out(lacking):
            """Every other patient is treated, but for the first few."""
            places = np.arange(len(ARRIVED))
            data = ARRIVED.assign(arm=(places % 2) * (places >= 2 * lacking))
            found = default_analysis(data, design="biased_coin(allocation=1/2)", tests="logrank")
            return "design ruled out" in warned_of(found)

        def verdicts(**counts):
            for name, count in counts.items():
                monkeypatch.setattr(diagnostics, name, count)
            return [is_ruled_out(lacking) for lacking in range(10)]

        usual = verdicts()
        assert usual == verdicts(_FEWEST_RERUNS=1000) and 0 < sum(usual) < len(usual)
        assert sum(verdicts(_FEWEST_RERUNS=32, _RERUNS=32)) > sum(usual)

    def test_censoring_that_differs_by_arm_leaves_the_tests_that_allow_for_it(self):
        leaves = np.where(ARRIVED["arm"] == 1, np.arange(len(ARRIVED)) % 40 + 1, np.inf)
        data = ARRIVED.assign(time=np.minimum(ARRIVED["time"], leaves))
        data["event"] *= ARRIVED["time"] <= leaves
        tests = ["logrank_rerandomization", "logrank_calibrated", "logrank_design"]
        found = default_analysis(data, **QUICK | {"tests": tests})
        assert [each.is_valid for each in found.tests.values()] == [False, False, True]
        assert found.primary == "logrank_design"

    def test_sparse_strata_put_in_doubt_the_tests_that_fit_each_if_no_level_is_measured(self):
        data = ARRIVED.assign(site=np.arange(len(ARRIVED)) // 4, arm=np.arange(len(ARRIVED)) % 2)
        keys = BLOCKS | {"strata": "site", "resamples": 500}
        found = default_analysis(data, **keys, default_tests=True)
        doubted = {name for name, each in found.tests.items() if "in doubt" in each.validity}
        assert doubted == {"logrank_calibrated", "logrank_adjusted"}
