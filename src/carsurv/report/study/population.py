"""A report's account of a population: its file, its model, and how well that gives the file back.

It has counts, coefficients and curves, and no patient's values.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from carsurv.analysis.by_arm import SurvivalCurve
from carsurv.common.errors import counted
from carsurv.common.style import figure_style, png_of, series_style
from carsurv.common.text import joined, rounded
from carsurv.document.blocks import Block, Paragraph, Picture, Table
from carsurv.numerics.arrays import Floats
from carsurv.report.study.assumptions import drawn_from
from carsurv.report.study.drawing import WIDTH
from carsurv.simulation.cases.case import Scenario
from carsurv.simulation.cases.population import Pool
from carsurv.simulation.cases.prognosis import FOLDS
from carsurv.simulation.theory.expectations import AssumedTimes, share_by

_TIMES_IN_TABLE = 5


def _prognosis(pool: Pool) -> Iterator[str]:
    assert pool.found.prognosis and pool.trial.outcomes
    _, shrinkage, concordance = pool.found.prognosis
    events = counted(int(pool.trial.outcomes.event.sum()), "event")
    if not pool.trial.terms:
        yield f"Their event times follow its curve, with {events}; no covariate predicts them."
        return
    terms = joined(pool.trial.source.label_of(t.name) or t.name for t in pool.trial.terms)
    yield f"Their event times follow a Cox model of its {events} on {terms}."
    if pool.trial.outcomes.arm.any():
        yield "Each arm has its own baseline hazard in that fit, and the control's is used."
    yield f"In {FOLDS}-fold cross-validation its concordance is {concordance:.2f}."
    if not shrinkage:
        yield "That is no better than chance, so the covariates are given no effect."
        return
    low, high = np.quantile(pool.risk, [0.25, 0.75])
    yield (
        f"Its coefficients are multiplied by {shrinkage:.2f} to allow for overfitting. A patient "
        f"at the upper quartile of risk then has {high / low:.2f} times the hazard of one at the "
        "lower."
    )


def _tail(scenario: Scenario) -> str:
    case = scenario.case
    assert case.pool
    baseline = case.pool.baseline
    return (
        f"The file's curve is used up to {case.time_text(baseline.end)}, when few are still "
        "followed. After that, the baseline hazard is assumed to stay at its mean since "
        f"{case.time_text(baseline.late_from)}."
    )


def _coefficients(pool: Pool) -> Table:
    assert pool.found.prognosis
    (matrix, names), rows = pool.matrix, [["Term", "For a rise of", "Hazard ratio"]]
    for name, values, slope in zip(names, matrix, pool.found.prognosis.coefficients, strict=True):
        step = 1 if np.isin(values, (0, 1)).all() else float(f"{values.std():.1g}")
        rows.append([name, f"{step:g}", f"{np.exp(slope * step):.2f}"])
    return Table.of_rows("The model's hazard ratios, after shrinking", rows)


def _survival_table(scenario: Scenario, curve: SurvivalCurve, simulated: Floats) -> Table:
    case = scenario.case
    assert case.pool
    step = case.pool.baseline.end / _TIMES_IN_TABLE
    digit = 10 ** np.floor(np.log10(step)) / 2
    heading = f"Time ({case.unit})" if case.unit else "Time"
    rows = [[heading, "At risk", "In the file (95% interval)", "Simulated"]]
    for time in step // digit * digit * np.arange(1, _TIMES_IN_TABLE + 1):
        k = curve.row_at(time)
        limits = f" ({curve.lower[k]:.1%} to {curve.upper[k]:.1%})" if curve.se[k] > 0 else ""
        shares = (
            f"{rounded(float(curve.survival[k]), '.1%')}{limits}",
            f"{1 - share_by(simulated, time):.1%}",
        )
        rows.append([f"{time:,g}", f"{curve.at_risk_at(time):,}", *shares])
    return Table.of_rows("The share of controls free of the event", rows)


def _picture(scenario: Scenario, curve: SurvivalCurve, simulated: Floats) -> Picture:
    case = scenario.case
    assert case.pool
    end = case.pool.baseline.end
    grid = np.linspace(0, max(1.3 * end, curve.time[-1]), 400)
    with figure_style():
        ax = (figure := Figure(figsize=(WIDTH, 3), layout="constrained")).subplots()
        ax.fill_between(curve.time, *curve.limits, step="post", color="0.88", linewidth=0)
        ax.step(curve.time, curve.survival, where="post", color="k", label="In the file")
        style = {"color": series_style(1)["color"], "linestyle": "--"}
        ax.plot(grid, 1 - share_by(simulated, grid), label="Simulated", **style)
        ax.axvline(end, color="0.4", linestyle=":", label="Assumed from here on")
        unit = f" ({case.unit})" if case.unit else ""
        ax.set(xlabel=f"Time from entry{unit}", ylabel="Share free of the event")
        ax.set(xlim=(0, grid[-1]), ylim=(0, 1.02))
        ax.legend()
        caption = "The file's Kaplan–Meier curve with its 95% band, and the simulated controls"
        return Picture(png_of(figure), caption)


def population_blocks(scenario: Scenario, theta: float) -> Iterator[Block]:
    case, pool, sentences = scenario.case, scenario.case.pool, [*drawn_from(scenario)]
    assert pool
    if case.is_fitted:
        sentences += [*_prognosis(pool), _tail(scenario)]
        if pool.controls.competing.any():
            sentences.append("The file's competing events count as censored, in both curves.")
    yield Paragraph(" ".join(sentences))
    if isinstance(pool.found.data, Path):
        yield Paragraph(f"The file's SHA-256 is {pool.found.sha256}.", "note")
    if pool.found.prognosis and pool.found.prognosis.shrinkage:
        yield _coefficients(pool)
    if endpoint := [*filter(case.is_fitted_in, case.endpoint_names)]:
        times = AssumedTimes(scenario, theta).times[endpoint[0]]["event_time"][0]
        curve = SurvivalCurve.fit(pool.controls.time, pool.controls.event, 0.95, "log-log")
        yield _survival_table(scenario, curve, simulated := np.sort(times))
        yield _picture(scenario, curve, simulated)
