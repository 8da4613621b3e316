import errno
import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import DATA, ROOT, carsurv

from carsurv import analyze
from carsurv.numerics import streams
from carsurv.numerics.cache_folder import cache_folder
from carsurv.numerics.columns import COLUMNS, load, put
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import density, exp, tail
from carsurv.numerics.lanes import WIDE, floats, new_lanes
from carsurv.numerics.streams import Stream

# Prints whether a kernel had to be compiled.
DRAW = """
from carsurv.numerics import streams
streams.Stream(1).words(2, 3)
print(bool(streams._fill_words.stats.cache_misses))"""
USUAL_CACHE = str(cache_folder())
GENERIC = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
STARTER = ROOT / "src/carsurv/cli/templates/starter.yaml"
TIED = {"time": "months", "event": "died", "treatment": "arm", "control": "placebo"}


def in_lanes(function, x):
    @kernel
    def apply(rows):
        lanes = new_lanes(1, len(rows), WIDE)[0]
        values = floats(lanes)
        for i in range(len(rows)):
            for k in range(len(WIDE)):
                values[i, k] = rows[i, k]
            lanes[i] = function(lanes[i])
        return values

    return apply(x.reshape(-1, len(WIDE))).ravel()


def test_exp_over_its_whole_range():
    x = np.linspace(-700, 700, 800_000)
    np.testing.assert_allclose(in_lanes(exp, x), np.exp(x), rtol=1e-13)


@pytest.mark.parametrize(("ours", "scipys"), [(tail, stats.norm.sf), (density, stats.norm.pdf)])
def test_the_normal_over_its_whole_range(ours, scipys):
    x = np.append(
        np.linspace(-36.99, 36.99, 800_000), [-np.inf, -1e200, -40, 0, 0, 40, 1e200, np.inf]
    )
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(in_lanes(ours, x), scipys(x), rtol=1e-12)


def test_kernels_align_their_stack():
    @kernel
    def copy(words):
        put(words, 0, 0, load(words, 1, 0))

    copy(np.zeros((2, COLUMNS), np.uint32))
    assert "alignstack=64" in copy.inspect_llvm(copy.signatures[0])


def start(code, **variables):
    command, environment = [sys.executable, "-c", code], os.environ | variables
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def printed_by(process):
    words = process.communicate()[0].split()
    assert process.returncode == 0
    return words


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def has_to_compile(name="_fill_words"):
    """Whether a new process would compile this kernel, which must give the right numbers."""

    def draw():
        return (
            Stream(1).words(2, 3) if name == "_fill_words" else Stream(1).uniforms(np.arange(1), 2)
        )

    with patch.object(streams, name, kernel(getattr(streams, name).py_func)) as fresh:
        found = draw()
    with patch.dict(os.environ, NUMBA_CACHE_DIR=USUAL_CACHE):
        np.testing.assert_array_equal(found, draw())
    return bool(fresh.stats.cache_misses)


def test_of_a_crowd_only_one_compiles_and_the_others_do_not_load_the_compiler(cache):
    code = f"{DRAW}; import sys; print('numba.np.linalg' in sys.modules)"
    crowd = [start(code) for _ in range(3)]
    assert sorted(map(printed_by, crowd)) == [["False"] * 2, ["False"] * 2, ["True"] * 2]
    assert not has_to_compile()


def test_a_damaged_kernel_is_compiled_anew_once(cache):
    assert has_to_compile()
    [path] = cache.rglob("*.nbc")
    whole = path.read_bytes()
    code = whole.index(b"\x7fELF" if sys.platform == "linux" else b"\xcf\xfa\xed\xfe")
    for damaged in (whole[:50], whole[: code + 512] + bytes(1024) + whole[code + 1536 :]):
        path.write_bytes(damaged)
        assert has_to_compile() and not has_to_compile()


def test_kernels_run_where_no_cache_can_be_made(cache):
    cache.touch()
    assert has_to_compile()


def test_processors_that_share_a_cache_without_locks_keep_their_own_code(cache, monkeypatch):
    code = f"import fcntl; fcntl.flock = lambda *_: None{DRAW}"
    monkeypatch.setattr(fcntl, "flock", Mock(side_effect=OSError(errno.ENOSYS, "No locks")))
    generic = start(code, **GENERIC)
    assert has_to_compile() and printed_by(generic) == ["True"]
    assert not has_to_compile() and printed_by(start(code, **GENERIC)) == ["False"]
    one, other = cache.rglob("*.nbc")
    swapped = other.read_bytes(), one.read_bytes()
    for path, data in zip((one, other), swapped, strict=True):
        path.write_bytes(data)
    assert has_to_compile()


def test_a_cache_that_cannot_be_written_is_read_and_a_spare_takes_the_rest(cache, monkeypatch):
    """Permissions do not bind root, so the refusal is staged."""
    assert has_to_compile()
    before, spare = sorted(cache.rglob("*")), cache.with_name("spare")
    monkeypatch.setenv("CARSURV_SPARE_CACHE", str(spare))
    monkeypatch.setattr(os, "access", lambda path, mode: cache not in Path(path).parents)
    assert not has_to_compile() and has_to_compile("_fill_uniforms")
    assert sorted(cache.rglob("*")) == before
    assert ["_fill_uniforms" in path.name for path in spare.rglob("*.nbc")] == [True]


@pytest.mark.parametrize("name", ["check", "run"])
def test_with_the_compiler_switched_off_it_says_why_it_cannot_run(name, tmp_path):
    done = carsurv(name, STARTER, cwd=tmp_path, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2 and done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
    assert done.stderr.count("\n") == 1


def test_another_installation_compiles_only_if_its_source_differs(cache, tmp_path):
    copy = shutil.copytree(ROOT / "src", tmp_path / "copy")
    assert has_to_compile() and printed_by(start(DRAW, PYTHONPATH=str(copy))) == ["False"]
    with (copy / "carsurv/numerics/lanes.py").open("a") as helpers:
        helpers.write("# An edit.\n")
    assert printed_by(start(DRAW, PYTHONPATH=str(copy))) == ["True"]


def analysis(**options):
    data = f"pandas.read_csv({str(DATA / 'tied.csv')!r})"
    return f"carsurv.analyze({data}, strata='stage', **{TIED | options})"


def test_an_analysis_with_no_covariate_needs_no_cox_fitter():
    code = f"""
import sys, carsurv, pandas
sys.addaudithook(lambda event, of: event == "open" and ".nbc" in str(of[0]) and print(of[0]))
{analysis(design="permuted_block", tests="logrank")}"""
    kernels = [Path(path).name for path in printed_by(start(code))]
    assert kernels and not [name for name in kernels if "_fit_trials" in name]


def test_same_statistics_without_avx():
    tests = ["score_bootstrap", "score_design"]
    options = {"covariates": "age", "design": "minimization", "tests": tests, "resamples": 50}
    code = f"import carsurv, pandas; print(*{analysis(**options)}.to_frame()['statistic'])"
    generic = list(map(float, printed_by(start(code, **GENERIC))))
    native = analyze(pd.read_csv(DATA / "tied.csv"), strata="stage", **TIED | options).to_frame()
    assert len(generic) == 2 and generic == pytest.approx(list(native["statistic"]), abs=1e-9)
