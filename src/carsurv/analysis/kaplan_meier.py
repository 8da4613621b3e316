"""Kaplan–Meier curves with numbers at risk."""

from os import PathLike
from pathlib import Path

import matplotlib.pyplot as plt
from lifelines import KaplanMeierFitter
from lifelines.plotting import add_at_risk_counts
from matplotlib.figure import Figure

from carsurv.common.errors import InputError, as_path
from carsurv.common.files import replacing
from carsurv.common.style import figure_style, series_style
from carsurv.trials.trial import Trial

FORMATS = (".png", ".pdf", ".svg")
_MOST_CENSORING_MARKS = 2000
_UNSEEN = 1e-10


def draw_curves(trial: Trial, path: str | PathLike[str] | None) -> Figure:
    if path is not None and as_path("path", path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(FORMATS)}")
    # lifelines counts those at risk after a tick; R counts those at it, and so do we. The shift
    # must exceed rounding, since the third tick of 0.2 is 0.6000000000000001.
    shift = _UNSEEN * trial.time.max()
    with figure_style():
        figure, ax = plt.subplots(figsize=(5.5, 4))
        fitters, lines = [], []
        for arm, dashes in enumerate(("--", "-")):
            in_arm, colour = trial.treated == arm, series_style(arm)["color"]
            time, event = trial.time[in_arm], trial.event[in_arm]
            fitters.append(KaplanMeierFitter().fit(time + shift, event))
            marks = {
                "show_censors": len(in_arm) <= _MOST_CENSORING_MARKS,
                "censor_styles": {"ms": 4},
            }
            fitters[-1].plot_survival_function(
                ax=ax, color=colour, ls=dashes, ci_alpha=0.12, **marks
            )
            lines.append(ax.lines[-1])
        ax.legend(lines, trial.arms)
        ax.set(
            xlabel=trial.time_name,
            ylabel="Share free of the event",
            ylim=(0, 1.02),
            xlim=(0, None),
        )
        add_at_risk_counts(
            *fitters,
            # lifelines passes these through str.format.
            labels=[arm.replace("{", "{{").replace("}", "}}") for arm in trial.arms],
            rows_to_show=["At risk"],
            ax=ax,
            fig=figure,
        )
        figure.tight_layout()
        if path is not None:
            with replacing(Path(path)) as temporary:
                figure.savefig(temporary, format=Path(path).suffix[1:].lower())
    plt.close(figure)
    return figure
