"""A picture of what a scenario simulates, so that a slip in its expressions shows."""

import textwrap
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from carsurv.common.style import figure_style, png_of, series_style
from carsurv.numerics.arrays import Floats
from carsurv.report.study.drawing import WIDTH
from carsurv.report.study.words import a_few
from carsurv.study.grid import scenarios
from carsurv.study.model import Study, StudyFile
from carsurv.theory.forecast import Forecast

_POINTS = 300
_MOST_PICTURES = 16


class Subject(NamedTuple):
    """A scenario's endpoint, as a study has it: at the largest n, with the most arms."""

    study: Study
    forecasts: list[Forecast]
    """With a few of the study's effects, or else with none."""

    @property
    def label(self) -> str:
        scenario, endpoint = self.forecasts[0].scenario, self.forecasts[0].endpoint
        return ", ".join(filter(None, [scenario.label, scenario.case.endpoint_label(endpoint)]))


def subjects(file: StudyFile) -> list[Subject]:
    """Each scenario once, with an effect if any study gives it one. Distinct cases come first."""
    found: dict[tuple[str, str, str], Subject] = {}
    for name in sorted(file.studies, key=lambda name: not any(file.studies[name].thetas)):
        study = file.studies[name]
        shares = max((file.designs[design].shares for design in study.designs), key=len)
        thetas = a_few([theta for theta in study.thetas if theta])
        if len(shares) > 2:  # Each arm has a curve, which leaves room for only one effect.
            thetas = thetas[:1]
        for scenario, end in product(scenarios(file, name), file.endpoints(name)):
            forecasts = [Forecast(scenario, max(study.n), t, shares, end) for t in thetas or [0.0]]
            found.setdefault(
                (scenario.name, scenario.parameter_text, end), Subject(study, forecasts)
            )
    by_case = [[each for (name, *_), each in found.items() if name == case] for case in file.cases]
    return [each[0] for each in by_case if each] + [one for each in by_case for one in each[1:]]


def _times(forecast: Forecast, arm: int) -> dict[str, Floats]:
    """Everyone's times, were they all in one arm, each in rising order.

    An event that a competing one rules out never comes.
    """
    times = forecast.patients.outcome_times(forecast.theta, arm)[forecast.endpoint]
    if (competing := times.get("competing_time")) is not None:
        times["event_time"] = np.where(competing < times["event_time"], np.inf, times["event_time"])
    return {key: np.sort(each[~np.isnan(each)]) for key, each in times.items()}


def _share_beyond(times: Floats, grid: Floats) -> Floats:
    return 1 - np.searchsorted(times, grid, side="right") / max(len(times), 1)


def _median_text(times: Floats) -> str:
    median = times[len(times) // 2] if len(times) else np.inf
    return f"median {float(f'{median:.3g}'):g}" if np.isfinite(median) else "median not reached"


def _draw_survival(ax: Axes, subject: Subject) -> None:
    first = subject.forecasts[0]
    seen = first.looks[-1].time[first.looks[-1].entered & np.isfinite(first.looks[-1].time)]
    grid = np.linspace(0, (np.quantile(seen, 0.99) if len(seen) else 0) or 1, _POINTS)
    count, competes = len(first.shares), first.scenario.case.has_competing(first.endpoint)
    names = (
        ["control", "treated"]
        if count == 2
        else ["control", *(f"arm {a}" for a in range(1, count))]
    )
    arms = [("Control", first, 0)]
    for forecast, arm in product(subject.forecasts, range(1, count)):
        effect = subject.study.effect_label(forecast.theta)
        arms.append((f"{names[arm].capitalize()}, {effect}", forecast, arm))
    for k, (name, forecast, arm) in enumerate(arms):
        times, colour = _times(forecast, arm)["event_time"], series_style(k)["color"]
        label, free = f"{name}: {_median_text(times)}", _share_beyond(times, grid)
        ax.plot(
            grid, 1 - free if competes else free, "-" if arm else "--", color=colour, label=label
        )
    by_arm = [_times(first, arm).get("censoring_time") for arm in range(count)]
    if shares := [_share_beyond(each, grid) for each in by_arm if each is not None]:
        is_alike = all(np.array_equal(shares[0], each) for each in shares)
        for k, name in enumerate([""] if is_alike else [f", {each}" for each in names]):
            colour = "0.5" if is_alike else series_style(k)["color"]
            ax.plot(grid, shares[k], ":", color=colour, label=f"Not lost to follow-up{name}")
    ylabel = "Cumulative incidence" if competes else "Share free of the event"
    ax.set(xlim=(0, grid[-1]), ylim=(0, 1.02), ylabel=ylabel)


def _draw_calendar(ax: Axes, subject: Subject) -> None:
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
        label = subject.study.effect_label(forecast.theta)
        expected = first.n * (1 - _share_beyond(dates, grid))
        ax.plot(grid, expected, color=series_style(k)["color"], label=f"Events, {label}")
    if has_cut and (reached := [date for date in looks if np.isfinite(date)]):
        name = "Looks" if len(looks) > 1 else "Analysis"
        label = f"{name}, {subject.study.effect_label(first.theta)}"
        ax.vlines(reached, 0, first.n, color="0.5", linestyles=":", linewidth=0.9, label=label)
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, 1.03 * first.n), ylabel="Expected number")


def draw_case(subject: Subject) -> Figure:
    """Call it within `figure_style`."""
    # Copies, so that their samples are let go of after the drawing.
    subject = subject._replace(forecasts=[replace(each) for each in subject.forecasts])
    first = subject.forecasts[0]
    figure = Figure(figsize=(WIDTH, 3.5), layout="constrained")
    survival, calendar = figure.subplots(1, 2)
    _draw_survival(survival, subject)
    _draw_calendar(calendar, subject)
    unit = f" ({first.scenario.case.unit})" if first.scenario.case.unit else ""
    for ax, name in ((survival, "Time from entry"), (calendar, "Time from the trial's start")):
        ax.set_xlabel(name + unit)
        ax.grid(axis="y")
        ax.legend(loc="upper left", bbox_to_anchor=(0, -0.2), fontsize=7, borderaxespad=0)
    title = textwrap.fill(f"{subject.label}; n = {first.n:,}", 110, max_lines=3)
    figure.suptitle(title, size=8, x=0.01, ha="left")
    return figure


def case_pictures(file: StudyFile) -> tuple[list[tuple[str, bytes]], int]:
    """Each scenario's label and PNG, and the number that are left out."""
    every = subjects(file)
    with figure_style():
        shown = every[:_MOST_PICTURES]
        pictures = [(each.label, png_of(draw_case(each))) for each in shown]
    return pictures, len(every) - len(pictures)
