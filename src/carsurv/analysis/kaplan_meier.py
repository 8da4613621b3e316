"""Kaplan–Meier curves with numbers at risk."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import matplotlib.pyplot as plt
from lifelines import KaplanMeierFitter
from lifelines.plotting import add_at_risk_counts
from matplotlib.figure import Figure

from carsurv.common.errors import InputError, as_path
from carsurv.common.files import replacing
from carsurv.common.style import figure_style, series_style
from carsurv.numerics.arrays import Flags, Floats

FORMATS = (".png", ".pdf", ".svg")
_MOST_CENSORING_MARKS = 2000
_UNSEEN = 1e-10
_DASHES = ("--", "-", "-.", ":")


def draw_curves(
    arms: Sequence[tuple[str, Floats, Flags]], time_name: str, path: str | PathLike[str] | None
) -> Figure:
    """`arms` has each one's name, times and events, the control's first."""
    if path is not None and as_path("path", path).suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a plot's name must end in one of {', '.join(FORMATS)}")
    # lifelines counts those at risk after a tick; R counts those at it, and so do we. The shift
    # must exceed rounding, since the third tick of 0.2 is 0.6000000000000001.
    shift = _UNSEEN * max(time.max() for _, time, _ in arms)
    names, patients = [name for name, _, _ in arms], sum(len(time) for _, time, _ in arms)
    with figure_style():
        figure, ax = plt.subplots(figsize=(5.5, 3.6 + 0.2 * len(arms)))
        fitters, lines = [], []
        for arm, (_, time, event) in enumerate(arms):
            dashes, colour = _DASHES[arm % len(_DASHES)], series_style(arm)["color"]
            fitters.append(KaplanMeierFitter().fit(time + shift, event))
            marks = {
                "show_censors": patients <= _MOST_CENSORING_MARKS,
                "censor_styles": {"ms": 4},
            }
            fitters[-1].plot_survival_function(
                ax=ax, color=colour, ls=dashes, ci_alpha=0.12, **marks
            )
            lines.append(ax.lines[-1])
        ax.legend(lines, names)
        ax.set(
            xlabel=time_name,
            ylabel="Share free of the event",
            ylim=(0, 1.02),
            xlim=(0, None),
        )
        add_at_risk_counts(
            *fitters,
            # lifelines passes these through str.format.
            labels=[arm.replace("{", "{{").replace("}", "}}") for arm in names],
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
