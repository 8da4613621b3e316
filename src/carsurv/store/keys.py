"""What makes stored replicates those of a cell and a test."""

from functools import cache

from carsurv.common.digests import digest
from carsurv.inference.test import Test
from carsurv.simulation import versions
from carsurv.study.cells import Cell


def key_of_cell(cell: Cell, seed: int) -> str:
    parts = versions.of_case(cell.scenario.case) | versions.of_design(cell.design)
    return digest(seed, cell.coordinates, cell.scenario.key, cell.design.stream_key(), parts)


@cache
def key_of_test(test: Test, resamples: int) -> str:
    return digest(test.settings(), resamples if test.resamples else 0, versions.of_test(test))
