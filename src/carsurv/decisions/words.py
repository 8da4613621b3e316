"""A graph of hypotheses in a protocol's words."""

from collections.abc import Iterator, Mapping
from typing import Any

from carsurv.common.text import joined, rounded
from carsurv.decisions.hypotheses import Hypothesis
from carsurv.decisions.stopping import bound_pvalue_text, bound_text
from carsurv.inference.result import Alternative

BOUND_HEADINGS = "Alpha held", "Look", "Share of events", "Spent so far", "Bound", "as p", "as HR"


def percent_text(share: float, digits: int = 4) -> str:
    return rounded(100 * share, f".{digits}g") + "%"


def sides_text(side: Alternative) -> str:
    return "two-sided" if side == "two-sided" else "one-sided"


def _share_text(share: float) -> str:
    return "all" if share == 1 else percent_text(share)


def graph_sentences(hypotheses: Mapping[str, Hypothesis]) -> Iterator[str]:
    labels = {name: each.label or name for name, each in hypotheses.items()}
    starts = [f"{_share_text(h.weight)} to {labels[k]}" for k, h in hypotheses.items() if h.weight]
    yield f"At the start, alpha goes {joined(starts)}."
    for name, each in hypotheses.items():
        if passes := [f"{_share_text(x)} to {labels[k]}" for k, x in each.passes.items() if x]:
            yield f"Once {labels[name]} is rejected, its alpha passes {joined(passes)}."


def look_back_text(looks_back: bool) -> str:
    if looks_back:
        return "Alpha that is passed on also counts at a hypothesis's earlier looks."
    return "Alpha that is passed on counts only from that look on."


def bound_cells(row: Mapping[str, Any], side: Alternative) -> list[str]:
    """One of `bound_rows`, under the `BOUND_HEADINGS`."""
    ratio = row["bound_hazard_ratio"]
    return [
        percent_text(row["level"]),
        f"{row['look']:.0f}",
        rounded(row["share_of_events"], ".1%"),
        percent_text(row["spent"], 3),
        bound_text(row["bound"], side),
        bound_pvalue_text(row["bound_p"]),
        f"{ratio:.3f}" if ratio > 0 else "–",
    ]
