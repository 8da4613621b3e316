"""The table and the figure of the power under weaker assumptions."""

import math
import textwrap
from itertools import groupby

from matplotlib.figure import Figure

from carsurv.common.errors import shorten
from carsurv.common.style import curve_style, figure_style, png_of
from carsurv.document.blocks import Picture
from carsurv.document.table import Entry, Rate, Table
from carsurv.report.study.drawing import WIDTH
from carsurv.report.study.rate_tables import without_repeats
from carsurv.report.study.results import StudyResults
from carsurv.simulation.sizing.power import Power
from carsurv.simulation.sizing.sensitivity import Sensitivity

_STRENGTHS = {1: "as assumed", 0.5: "half as predictive", 0: "not predictive"}


def _effect(trial: StudyResults, theta: float) -> float:
    return math.exp(theta) if trial.study.hazard_ratio else theta


def sensitivity_table(trial: StudyResults, found: Sensitivity) -> Table:
    def entries(powers: dict[str, Power]) -> list[Entry]:
        return [Rate(100 * p.rate, 100 * p.mcse, "‡" * bool(p.failed)) for p in powers.values()]

    blocks = []
    for strength, places in groupby(found.powers, lambda place: place[0]):
        name, thetas = _STRENGTHS[strength].capitalize(), [theta for _, theta in places]
        rows = [
            [name, f"{_effect(trial, theta):z.3g}", *entries(found.powers[strength, theta])]
            for theta in thetas
        ]
        blocks.append(without_repeats(rows, 1))
    notes = ["Under each power stands its Monte Carlo standard error."]
    if has_covariates := len(blocks) > 1:
        notes.append(
            "For weaker covariates, some patients' outcomes follow the covariates of another "
            "patient. Each arm's survival stays the same, and the covariates explain half as much "
            "of it, or none."
        )
    if trial.has_hypotheses and any(each.where for each in trial.hypotheses.values()):
        notes.append("A hypothesis's population then also tells less about who benefits.")
    if found.levels:
        blocks.append(
            [["As assumed", f"{_effect(trial, 0):g} (no effect)", *entries(found.levels)]]
        )
        obeyed = ", if the futility rule is followed" if trial.has_futility else ""
        notes.append(f"The last row is the type I error{obeyed}.")
    stubs, first = ["Covariates", trial.heading("theta")], 0 if has_covariates else 1
    table = Table(
        f"Power (%) of the trial with {trial.study.n[0]:,} patients, under weaker assumptions",
        stubs[first:],
        [trial.test_label(test) for test in trial.study.tests],
        [[row[first:] for row in block] for block in blocks],
        notes=notes,
    )
    if any(isinstance(each, Rate) and each.marks for each in table.entries):
        table.notes.append("‡ Some trials have no statistic, and count against the power.")
    return table


def sensitivity_picture(trial: StudyResults, found: Sensitivity, target: float) -> Picture:
    strengths, thetas = (list(dict.fromkeys(each)) for each in zip(*found.powers, strict=True))
    tests, effects = trial.study.tests, [_effect(trial, theta) for theta in thetas]
    with figure_style():
        figure = Figure(figsize=(WIDTH, 2.9), layout="constrained")
        [panels] = figure.subplots(1, len(strengths), sharey=True, squeeze=False)
        for ax, strength in zip(panels, strengths, strict=True):
            for k, test in enumerate(tests):
                rates = [100 * found.powers[strength, theta][test].rate for theta in thetas]
                label = textwrap.fill(shorten(trial.test_label(test), 60), 32)
                ax.plot(effects, rates, label=label, **curve_style(k, len(tests)))
            ax.axhline(100 * target, color="0.4", linestyle=":", linewidth=0.9, label="target")
            ax.set_xticks(effects, [f"{each:z.3g}" for each in effects])
            ax.set_title(f"Covariates {_STRENGTHS[strength]}" if len(strengths) > 1 else "")
            ax.set_xlabel(trial.effect_axis)
            ax.grid(axis="y")
        panels[0].set_ylabel("Power (%)")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
        return Picture(png_of(figure), "Power as the effect and the covariates weaken")
