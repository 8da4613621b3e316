import ast
import inspect
from importlib import import_module
from pkgutil import walk_packages
from typing import NamedTuple

import numba
import numpy as np
import pytest

import carsurv
from carsurv.numerics.columns import COLUMNS, put, take
from carsurv.numerics.lanes import (
    WIDE,
    as_float,
    filled,
    floats,
    new_lanes,
    registers,
    spread,
    where,
)


def test_equality_negation_and_spread():
    @numba.njit
    def apply(table):
        x = take(table, 0, 0)
        put(table, 1, 0, x == 3)
        put(table, 2, 0, -x + spread(2, x))
        put(table, 3, 0, where(-as_float(x) == spread(5.0, x), 7, 0))

    x = np.arange(COLUMNS) - 8
    table = np.tile(x, (4, 1)).astype(np.int32)
    apply(table)
    np.testing.assert_array_equal(table[1:], [x == 3, 2 - x, 7 * (x == -5)])


def test_registers_refuses_more_than_it_holds():
    @numba.njit
    def last_of(size):
        memory = new_lanes(1, size, WIDE)[0]
        held = registers(memory)
        for k in range(len(held)):
            held[k] = filled(memory, k)
        memory[0] = held[size - 1]
        return floats(memory)[0, 0]

    assert [last_of(size) for size in (5, 48)] == [4, 47]
    with pytest.raises(ValueError, match="up to 48"):
        last_of(49)


class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray


def stores_after_a_comprehension(sizes):
    data = np.zeros((2, 3))
    pairs = [Pair(data[0][:size], data[1]) for size in sizes]
    for m in range(len(sizes)):
        pair = pairs[m]
        for j in range(sizes[m]):
            pair.first[j] = 1.0
    return pairs[-1].first.sum()


@pytest.mark.xfail(strict=True, reason="When numba mends this, kernels may have closures again.")
def test_numba_keeps_stores_after_a_comprehension():
    """After inlining a closure numba removes dead code, blind to aliases within a tuple."""
    assert numba.njit(stores_after_a_comprehension)(np.array([2, 3])) == 3


def has_closure(function):
    [definition] = ast.parse(inspect.getsource(function)).body
    closures = (ast.comprehension, ast.Lambda, ast.FunctionDef)
    return any(isinstance(node, closures) for line in definition.body for node in ast.walk(line))


def test_no_kernel_has_a_closure():
    assert stores_after_a_comprehension(np.array([2, 3])) == 3
    assert has_closure(stores_after_a_comprehension)
    names = [each.name for each in walk_packages(carsurv.__path__, "carsurv.")]
    kernels = {
        value.py_func
        for name in names
        if name != "carsurv.__main__"
        for value in vars(import_module(name)).values()
        if numba.extending.is_jitted(value)
    }
    assert len(kernels) > 30
    assert [kernel.__name__ for kernel in kernels if has_closure(kernel)] == []
