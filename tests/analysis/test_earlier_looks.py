"""What happened at a trial's earlier looks, and which side is good, are known or asked for."""

import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import DEFAULTS, REPORTED, default_analysis

from carsurv import InputError

pytestmark = pytest.mark.usefixtures("unmeasured")
LATE = pd.read_csv(DEFAULTS / "late_events.csv")
MONITORED = {"tests": "logrank", "alternative": "less", "entry": "entry", "looks": [15, 24, 44]}
MONITORED |= {"planned_events": 400}


def late(data=LATE, **keys):
    return default_analysis(data, **MONITORED | keys)


@pytest.mark.parametrize("bounds", [None, [3.9, 2.6]])
def test_an_earlier_look_that_crosses_today_is_asked_about(bounds):
    with pytest.raises(InputError, match="earlier_looks='went_on'"):
        late(used_bounds=bounds)
    went_on = late(used_bounds=bounds, earlier_looks="went_on")
    looks = went_on.looks["logrank"]
    assert not any(look.crossed for look in looks) and -looks[1].statistic > looks[1].bound
    assert looks[2].statistic == pytest.approx(-0.59, abs=0.005)
    assert all(each.look == 3 and each.pvalue > 0.2 for each in went_on.after_stopping.values())
    recomputed = late(used_bounds=bounds, earlier_looks="recomputed")
    assert [look.crossed for look in recomputed.looks["logrank"]] == [False, True, False]


def test_nothing_is_asked_where_it_makes_no_difference():
    for looks in ([15, 24], [15, 44]):
        ways = [late(looks=looks, earlier_looks=way) for way in (None, "went_on", "recomputed")]
        assert len({json.dumps(each.to_dict()["looks"]) for each in ways}) == 1
    assert late(looks=[15, 24], earlier_looks="went_on").looks["logrank"][1].crossed


def test_an_earlier_look_that_has_all_the_events_today_is_asked_about():
    keys = {"looks": [40, 44], "planned_events": 300, "earlier_looks": "went_on"}
    with pytest.raises(InputError, match="used_bounds"):
        late(**keys)
    assert [look.final for look in late(**keys, used_bounds=[2.3]).looks["logrank"]] == [0, 1]


class TestHypotheses:
    """The second has a large effect throughout, and has only the alpha of the first."""

    DATA = LATE.assign(longer=LATE["time"] * (1 + LATE["arm"]))

    def decided(self, first=None, **keys):
        graph = {"a": {"weight": 1, "passes": "b", **(first or {})}, "b": {"looks": 3}}
        endpoints = {"a": {}, "b": {"time": "longer"}}
        found = late(self.DATA, endpoints=endpoints, hypotheses=graph, **keys)
        assert "nan" not in str(found)
        return found.hypotheses["a"], found.hypotheses["b"]

    def test_it_asks(self):
        with pytest.raises(InputError, match="rejected_at: 2"):
            self.decided()

    def test_one_that_went_on_passes_no_alpha_and_does_not_look_back(self):
        first, second = self.decided(earlier_looks="went_on")
        assert not first.rejected and not second.rejected
        assert min(first.adjusted_pvalue, second.adjusted_pvalue) > 0.025

    def test_one_that_was_rejected_does(self):
        first, second = self.decided({"rejected_at": 2})
        assert (first.look, second.look) == (2, 3)
        assert max(first.adjusted_pvalue, second.adjusted_pvalue) <= 0.025
        recomputed = self.decided(earlier_looks="recomputed")
        assert [each.adjusted_pvalue for each in recomputed] == [
            first.adjusted_pvalue,
            second.adjusted_pvalue,
        ]

    def test_a_rejection_on_record_stands_though_todays_z_falls_short(self):
        first, second = self.decided({"rejected_at": 1})
        assert -first.looks[0].statistic < first.looks[0].bound
        assert (first.look, second.look) == (1, 3) and math.isnan(first.adjusted_pvalue)
        assert second.adjusted_pvalue <= 0.025

    @pytest.mark.parametrize("first", [{"rejected_at": 4}, {"rejected_at": 1, "looks": [2, 3]}])
    def test_a_rejection_that_cannot_have_been_is_refused(self, first):
        with pytest.raises(InputError, match=r"^hypotheses: a: "):
            self.decided(first)


def test_a_plans_final_look_makes_no_other_look_final(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(REPORTED / "final_look.yaml", "study.yaml")
    command(flags="replay study.yaml --hazard-ratio 0.7 --out trial.csv --save-plan plan.yaml")
    plan = (tmp_path / "plan.yaml").read_text()
    assert "final" not in plan
    (tmp_path / "released.yaml").write_text(f"{plan}final: true\nties: breslow\n")

    def first_look(flags):
        found = json.loads(command(flags=f"analyze trial.csv --looks 21 --json {flags}")[1])
        return found["looks"][found["primary"]][0]

    for name in ("plan.yaml", "released.yaml"):
        look = first_look(f"--plan {name}")
        assert (look["events"], look["crossed"], look["final"]) == (168, False, False)
        assert look["bound"] == pytest.approx(3.267, abs=5e-4)
    assert first_look("--plan plan.yaml --final")["crossed"]
    said = command(flags="analyze trial.csv --looks 21 --plan plan.yaml --final")[1]
    assert "final by request, with 168 of the 400" in " ".join(said.split())


class TestAGoodEvent:
    KEYS = {"event": "recovered", "entry": "entry", "tests": "logrank", "looks": 15}  # noqa: RUF012

    def found(self, **keys):
        return default_analysis("good_event.csv", **self.KEYS | {"planned_events": 280} | keys)

    @pytest.mark.parametrize("rule", ["conditional_power=0.1", "hazard_ratio=1", "z=0"])
    def test_the_planned_effect_says_which_side_is_good(self, rule):
        [look] = self.found(futility=rule, planned_hazard_ratio=1.4).looks["logrank"]
        assert look.conditional_power == pytest.approx(0.444, abs=0.0005)  # rpact's.
        assert not look.futile and look.bound_hazard_ratio > 1
        assert self.found(futility=rule, planned_hazard_ratio=0.7).looks["logrank"][0].futile
        with pytest.raises(InputError, match=r"^futility: .*planned_hazard_ratio"):
            self.found(futility=rule)

    def test_the_power_at_the_planned_effect_differs_from_rpacts_by_the_information_alone(self):
        """rpact takes a quarter of the events for it, where the test has its own standard error."""
        found = self.found(planned_hazard_ratio=1.4)
        [look], share = found.looks["logrank"], 108 / 280

        def power(se):
            mean = (look.statistic * share + math.log(1.4) / se * (1 - share)) / math.sqrt(share)
            return norm.sf((1.9618 - mean) / math.sqrt(1 - share))

        assert power(2 / math.sqrt(108)) == pytest.approx(0.730, abs=0.0005)
        cox = found.hazard_ratios["cox"]
        own = math.log(cox.upper / cox.lower) / (2 * norm.isf(0.025))
        assert look.conditional_power_planned == pytest.approx(power(own), abs=0.0005)

    def test_with_no_side_there_is_no_conditional_power_of_nothing(self):
        assert np.isnan(self.found().looks["logrank"][0].conditional_power)

    @pytest.mark.parametrize(
        ("keys", "said"),
        [
            ({"alternative": "greater"}, "its efficacy bound"),
            ({"planned_hazard_ratio": 1.4}, "its efficacy bound"),
            ({"planned_hazard_ratio": 0.7}, "its bound against treatment"),
            ({}, "its bound for more events"),
        ],
    )
    def test_a_crossing_is_called_efficacy_only_on_the_good_side(self, keys, said):
        assert said in " ".join(str(self.found(looks=99, alpha=0.4, **keys)).split())
