"""Quicker stand-ins for the tests of a real trial, whose folders' conftest.py import them."""

from functools import cache

import numpy as np
import pytest
import typer.main
from scipy.special import ndtri

from carsurv.analysis import survival_curve
from carsurv.analysis.product_limit import ProductLimit

BUILT_ONCE = cache(typer.main.get_command)


def plain_product_limit(time, event, confidence):
    times, row = np.unique(np.append(time, 0), return_inverse=True)
    deaths, censored = (np.bincount(row[:-1][each], None, len(times)) for each in (event, ~event))
    at_risk = np.cumsum((deaths + censored)[::-1])[::-1]
    survival = np.cumprod(1 - deaths / at_risk)
    with np.errstate(all="ignore"):
        se = np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths))) / np.log(survival)
        band = survival ** np.exp(ndtri((1 + confidence) / 2) * se * [[-1], [1]])
    return ProductLimit(times, at_risk, deaths, censored, survival, *band)


@pytest.fixture(autouse=True)
def without_repeated_work(monkeypatch):
    """lifelines' curves take half of a small analysis. test_by_arm.py has those, against these."""
    monkeypatch.setattr(survival_curve, "product_limit", plain_product_limit)
    monkeypatch.setattr(typer.main, "get_command", BUILT_ONCE)
