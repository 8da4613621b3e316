"""Every number of analyses that cross endpoints, arms, populations, looks and missing values."""

import json

import numpy as np
import pytest
from crossed import PLANS, TRIAL, numbers_in, two_endpoints
from support import DATA

import carsurv

PINNED = DATA / "pinned" / "analyses.json"


def numbers_of(name):
    result = carsurv.analyze(two_endpoints(), drop_missing=True, **TRIAL | PLANS[name])
    return numbers_in(result.to_dict())


@pytest.mark.usefixtures("unmeasured")
@pytest.mark.parametrize("name", PLANS)
def test_no_number_moves(name):
    pinned = np.array(json.loads(PINNED.read_bytes())[name], float)
    np.testing.assert_allclose(np.array(numbers_of(name), float), pinned, rtol=1e-6, atol=1e-9)
