"""From a table or a file and its plans to the findings of every endpoint."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from carsurv.analysis.findings import FRAMES, Findings
from carsurv.analysis.hypotheses import Endpoint, checked_hypotheses, of_hypothesis, with_hypotheses
from carsurv.analysis.plan_file import Plans
from carsurv.analysis.prepared import prepare
from carsurv.analysis.several_arms import merged
from carsurv.analysis.steps import analyze_prepared
from carsurv.common.errors import InputError
from carsurv.reading.files.opening import read_table
from carsurv.reading.patients.rows import check_labels
from carsurv.reading.source import Source

_OF_ONE_ENDPOINT = "tests", "hazard_ratios", "looks", "after_stopping", "comparisons"


def _source(data: Any, plans: Plans) -> Source:
    first, *_ = every = plans.by_endpoint.values()
    names = [name for plan in every for name in plan.columns.names]
    for name, each in (first.hypotheses or {}).items():
        with of_hypothesis(name):
            names += first.with_keys(where=each.where, primary=each.test).columns.names
    return read_table(data, names, first.sheet, first.decimal, first.encoding)


def _together(endpoints: Mapping[str, Findings]) -> Findings:
    """The tests, hazard ratios, looks and comparisons stay with their endpoints."""

    def stacked(table: str) -> pd.DataFrame:
        frames = {name: getattr(each, table) for name, each in endpoints.items()}
        used = {name: each for name, each in frames.items() if not each.empty}
        return pd.concat(used or frames, names=["endpoint"])

    def texts(kind: str) -> list[str]:
        return merged({each.label: getattr(each, kind) for each in endpoints.values()})

    empty: dict[str, Any] = {key: {} for key in _OF_ONE_ENDPOINT}
    return replace(
        next(iter(endpoints.values())),
        **empty | {table: stacked(table) for table in ("counts", "arms", *FRAMES)},
        primary=None,
        overall=None,
        notes=texts("notes"),
        warnings=texts("warnings"),
        endpoints=endpoints,
    )


def analyze_endpoints(data: Any, plans: Plans) -> Findings:
    """`data` is a DataFrame or a path."""
    with plans.locating(""):
        hypotheses = checked_hypotheses(plans.by_endpoint)
        table = _source(data, plans)
    endpoints = {}
    for name, plan in plans.by_endpoint.items():
        with plans.locating(name):
            source = table.with_labels(plan.labels)
            check_labels(source)
            trial = prepare(source, plan)
            endpoints[name] = Endpoint(source, trial, analyze_prepared(trial, name))
    found = {name: each.findings for name, each in endpoints.items()}
    if len({each.label for each in found.values()}) < len(found):
        raise InputError("two endpoints have the same label; give each its own `label`")
    analysis = found[""] if "" in found else _together(found)
    with plans.locating(""):
        return with_hypotheses(analysis, hypotheses, endpoints) if hypotheses else analysis
