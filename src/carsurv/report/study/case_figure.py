"""A picture of what a scenario simulates, so that a slip in its expressions shows."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carsurv.common.style import figure_style, series_style
from carsurv.document.blocks import Picture
from carsurv.numerics.arrays import Floats
from carsurv.report.study.drawing import WIDTH, as_picture, set_caption
from carsurv.report.study.plan_words import a_few
from carsurv.report.study.results import effect_name
from carsurv.simulation.study.grid import scenarios
from carsurv.simulation.study.model import Study, StudyFile
from carsurv.simulation.theory.expectations import AssumedTimes, ExpectedCourse, median_of, share_by

_POINTS = 300
_MOST_PICTURES = 16


class CaseToDraw(NamedTuple):
    """A scenario's endpoint, as a study has it: at the largest n, with the most arms."""

    study: Study
    forecasts: list[ExpectedCourse]
    """With a few of the study's effects, or else with none."""
    effect_name: str

    def at_effect(self, name: str, theta: float) -> str:
        if not self.forecasts[0].scenario.case.uses("theta"):
            return name
        return f"{name}, {self.effect_name} = {self.study.effect_text(theta)}"

    @property
    def label(self) -> str:
        scenario, endpoint = self.forecasts[0].scenario, self.forecasts[0].endpoint
        return ", ".join(filter(None, [scenario.label, scenario.case.endpoint_label(endpoint)]))


def subjects(file: StudyFile) -> list[CaseToDraw]:
    """Each scenario once, with an effect if any study gives it one. Distinct cases come first."""
    found: dict[tuple[str, str, str], CaseToDraw] = {}
    for name in sorted(file.studies, key=lambda name: not any(file.studies[name].thetas)):
        study, effect = file.studies[name], effect_name(file, name)
        shares = max((file.designs[design].shares for design in study.designs), key=len)
        thetas = a_few([theta for theta in study.thetas if theta])
        if len(shares) > 2:  # Each arm has a curve, which leaves room for only one effect.
            thetas = thetas[:1]
        for scenario, end in product(scenarios(file, name), file.endpoints(name)):
            forecasts = [
                ExpectedCourse(scenario, max(study.n), t, shares, end) for t in thetas or [0.0]
            ]
            subject = CaseToDraw(study, forecasts, effect)
            found.setdefault((scenario.name, scenario.parameter_text, end), subject)
    by_case = [[draw for (name, *_), draw in found.items() if name == case] for case in file.cases]
    return [of_case[0] for of_case in by_case if of_case] + [
        one for of_case in by_case for one in of_case[1:]
    ]


def _share_beyond(times: Floats, grid: Floats) -> Floats:
    return 1 - share_by(times, grid)


def _arm_label(subject: CaseToDraw, assumed: AssumedTimes, arm: int) -> str:
    """With its median."""
    endpoint = subject.forecasts[0].endpoint
    name = "Treated" if assumed.arms == 2 else f"Arm {arm}"
    median = median_of(assumed.in_order(endpoint, "event_time", arm))
    middle = f"median {median:g}" if np.isfinite(median) else "median not reached"
    if arm == 0:
        return f"Control: {middle}"
    return f"{subject.at_effect(name, assumed.theta)}: {middle}"


def _draw_survival(ax: Axes, subject: CaseToDraw) -> None:
    first = subject.forecasts[0]
    seen = first.looks[-1].time[first.looks[-1].entered & np.isfinite(first.looks[-1].time)]
    grid = np.linspace(0, (np.quantile(seen, 0.99) if len(seen) else 0) or 1, _POINTS)
    count, competes = len(first.shares), first.scenario.case.has_competing(first.endpoint)
    names = ["control", *("treated" if count == 2 else f"arm {a}" for a in range(1, count))]
    by_effect = [
        AssumedTimes(first.scenario, forecast.theta, count) for forecast in subject.forecasts
    ]
    for k, (assumed, arm) in enumerate([(by_effect[0], 0), *product(by_effect, range(1, count))]):
        free = _share_beyond(assumed.in_order(first.endpoint, "event_time", arm), grid)
        style = {"color": series_style(k)["color"], "label": _arm_label(subject, assumed, arm)}
        ax.plot(grid, 1 - free if competes else free, "-" if arm else "--", **style)
    by_arm = [by_effect[0].in_order(first.endpoint, "censoring_time", arm) for arm in range(count)]
    if "censoring_time" in by_effect[0].times[first.endpoint]:
        shares = [_share_beyond(times, grid) for times in by_arm]
        is_alike = all(np.array_equal(shares[0], share) for share in shares)
        for k, name in enumerate([""] if is_alike else [f", {name}" for name in names]):
            colour = "0.5" if is_alike else series_style(k)["color"]
            ax.plot(grid, shares[k], ":", color=colour, label=f"Not lost to follow-up{name}")
    ylabel = "Cumulative incidence" if competes else "Share free of the event"
    ax.set(xlim=(0, grid[-1]), ylim=(0, 1.02), ylabel=ylabel)


def _draw_calendar(ax: Axes, subject: CaseToDraw) -> None:
    first = subject.forecasts[0]
    looks = [first.mean_date(k) for k in range(len(first.looks))]
    entry, has_cut = np.sort(first.patients.entry, axis=None), first.scenario.case.analysis
    events = first.event_dates[np.isfinite(first.event_dates)]
    latest = np.quantile(events, 0.99) if len(events) else 1
    end = 1.1 * max(looks[-1] if has_cut and np.isfinite(looks[-1]) else latest, first.recruitment)
    grid = np.linspace(min(entry[0], 0), end or 1, _POINTS)
    ax.plot(grid, first.n * (1 - _share_beyond(entry, grid)), "--", color="0.3", label="Patients")
    for k, forecast in enumerate(subject.forecasts, 1):
        dates = np.sort(forecast.event_dates, axis=None)
        label = subject.at_effect("Events", forecast.theta)
        expected = first.n * (1 - _share_beyond(dates, grid))
        ax.plot(grid, expected, color=series_style(k)["color"], label=label)
    if has_cut and (reached := [date for date in looks if np.isfinite(date)]):
        name = "Looks" if len(looks) > 1 else "Analysis"
        label = subject.at_effect(name, first.theta)
        ax.vlines(reached, 0, first.n, color="0.5", linestyles=":", linewidth=0.9, label=label)
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.03 * first.n), ylabel="Expected number")


def draw_case(subject: CaseToDraw) -> Figure:
    """Call it within `figure_style`."""
    # Copies, so that their samples are let go of after the drawing.
    subject = subject._replace(forecasts=[replace(forecast) for forecast in subject.forecasts])
    first = subject.forecasts[0]
    figure = Figure(figsize=(WIDTH, 3.3), layout="constrained")
    survival, calendar = figure.subplots(1, 2)
    _draw_survival(survival, subject)
    _draw_calendar(calendar, subject)
    unit = f" ({first.scenario.case.unit})" if first.scenario.case.unit else ""
    for ax, name in ((survival, "Time from entry"), (calendar, "Time from the trial's start")):
        ax.set_xlabel(name + unit)
        ax.grid(axis="y")
        ax.legend(loc="upper left", bbox_to_anchor=(0, -0.2), fontsize=7, borderaxespad=0)
    shown = f"Survival by arm, and patients and events over time with n = {first.n:,}."
    set_caption(figure, subject.label, shown)
    return figure


def case_pictures(file: StudyFile) -> tuple[list[Picture], int]:
    """Each scenario's picture, and the number that are left out."""
    every = subjects(file)
    with figure_style():
        pictures = [as_picture(draw_case(draw)) for draw in every[:_MOST_PICTURES]]
    return pictures, len(every) - len(pictures)
