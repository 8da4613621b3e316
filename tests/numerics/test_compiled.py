import os
import shutil
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import stats
from support import ROOT, carsurv

from carsurv.numerics.columns import COLUMNS, load, put
from carsurv.numerics.compiler import kernel
from carsurv.numerics.elementary import exp
from carsurv.numerics.lane_arrays import WIDE, floats, new_lanes
from carsurv.numerics.normal_tail import density, tail

WORDS = "from carsurv.numerics.streams import Stream; print(Stream(1).words(2, 3).tolist())"
MISSES = "from carsurv.numerics.streams import _fill_words as f; print(len(f.stats[2]))"


def in_lanes(function, x):
    @numba.njit
    def apply(x):
        lanes = new_lanes(1, len(x), WIDE)[0]
        floats(lanes)[:] = x
        for i in range(len(x)):
            lanes[i] = function(lanes[i])
        return floats(lanes).copy()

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


def start(code, cache, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | variables
    return subprocess.Popen(
        [sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE, text=True
    )


def test_cache_survives_a_crowd_damage_and_being_unwritable(tmp_path):
    outputs = [p.communicate()[0] for p in [start(WORDS, tmp_path) for _ in range(4)]]
    stored = list(tmp_path.rglob("*.nbc"))
    assert stored
    for path in stored:
        path.write_bytes(path.read_bytes()[:50])
    outputs.append(start(WORDS, tmp_path).communicate()[0])
    outputs.append(start(WORDS, stored[0] / "below a file").communicate()[0])
    assert len(set(outputs)) == 1 and outputs[0].startswith("[[")


def test_processors_that_share_a_cache_without_locks_keep_their_own_code(tmp_path):
    code = f"import fcntl; fcntl.flock = lambda *_: None; {WORDS}; {MISSES}"
    processors = [{}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}]

    def misses(cache):
        runs = [start(code, cache, **each) for each in processors]
        return [run.communicate()[0].split()[-1] for run in runs]

    assert misses(tmp_path) == ["1", "1"] and misses(tmp_path) == ["0", "0"]
    one, other = tmp_path.rglob("*.nbc")
    swapped = other.read_bytes(), one.read_bytes()
    for path, data in zip((one, other), swapped, strict=True):
        path.write_bytes(data)
    assert misses(tmp_path) == ["1", "1"]


def test_a_cache_that_cannot_be_written_is_read_and_a_spare_takes_the_rest(tmp_path):
    """Permissions do not bind root, so the refusal is staged."""
    shared, spare = tmp_path / "shared", tmp_path / "spare"
    assert start(WORDS, shared).wait() == 0
    before = sorted(shared.rglob("*"))
    code = f"""
import os, numpy
os.access = lambda path, mode: "shared" not in str(path)
{WORDS}; Stream(1).uniforms(numpy.arange(1), 2); {MISSES}"""
    printed = start(code, shared, CARSURV_SPARE_CACHE=str(spare)).communicate()[0]
    assert printed.split()[-1] == "0" and sorted(shared.rglob("*")) == before
    assert ["_fill_uniforms" in path.name for path in spare.rglob("*.nbc")] == [True]


def test_with_the_compiler_switched_off_it_says_why_it_cannot_run():
    starter = ROOT / "src/carsurv/cli/templates/starter.yaml"
    done = carsurv("check", starter, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert done.returncode == 2 and done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
    assert done.stderr.count("\n") == 1


def test_a_stored_kernel_runs_without_loading_the_compiler(tmp_path):
    code = f"{WORDS}; import sys; print('numba.np.linalg' in sys.modules)"
    first, second = (start(code, tmp_path).communicate()[0].splitlines() for _ in range(2))
    assert first[1] == "True" and second == [first[0], "False"]


def test_of_a_crowd_only_one_compiles(tmp_path):
    code = f"{WORDS}; from carsurv.numerics.streams import _fill_words as f; print(f.stats[2])"
    misses = [p.communicate()[0].splitlines()[1] for p in [start(code, tmp_path) for _ in range(3)]]
    assert misses.count("Counter()") == 2


def test_another_installation_compiles_only_if_its_source_differs(tmp_path):
    code = f"{WORDS}; {MISSES}"
    copy = shutil.copytree(ROOT / "src", tmp_path / "copy")

    def misses(source):
        return start(code, tmp_path / "cache", PYTHONPATH=str(source)).communicate()[0].split()[-1]

    assert [misses(ROOT / "src"), misses(copy)] == ["1", "0"]
    with (copy / "carsurv/numerics/lanes.py").open("a") as helpers:
        helpers.write("# An edit.\n")
    assert misses(copy) == "1"


def test_a_first_analysis_needs_no_cox_fitter_and_uses_all_that_was_compiled_ahead(tmp_path):
    """A kernel that was compiled ahead for other types of arguments would have two files."""
    ahead = "from carsurv.cli import head_start; head_start._compile_for_analysis()"
    assert start(ahead, tmp_path).wait() == 0
    compiled_ahead = len([*tmp_path.rglob("*.nbc")])
    code = f"""
import carsurv, pandas
carsurv.analyze(
    pandas.read_csv({str(ROOT / "tests/data/tied.csv")!r}), time="months", event="died",
    treatment="arm", control="placebo", strata="stage", design="permuted_block", tests="logrank")"""
    assert start(code, tmp_path).wait() == 0
    kernels = [path.name.partition("-")[0] for path in tmp_path.rglob("*.nbc")]
    assert 0 < compiled_ahead < len(kernels) == len(set(kernels))
    assert not [name for name in kernels if name.startswith("cox.")]


def test_the_fit_that_is_compiled_ahead_is_the_one_that_a_study_uses(tmp_path):
    starter = str(ROOT / "src/carsurv/cli/templates/starter.yaml")
    ahead = f"from carsurv.cli import head_start; head_start._compile_for_study({starter!r})"
    for code in (ahead, f"import carsurv; carsurv.run_study({starter!r})"):
        assert start(code, tmp_path).wait() == 0
        assert len([*tmp_path.rglob("cox._fit_trials*.nbc")]) == 1


def test_a_zeroed_block_in_the_cache_is_compiled_anew_once(tmp_path):
    code = f"{WORDS}; from carsurv.numerics.streams import _fill_words as f; print(f.stats[1:])"
    expected, _ = start(code, tmp_path).communicate()[0].splitlines()
    [path] = tmp_path.rglob("*.nbc")
    data = bytearray(path.read_bytes())
    machine_code = data.index(b"\x7fELF" if sys.platform == "linux" else b"\xcf\xfa\xed\xfe")
    data[machine_code + 512 : machine_code + 1536] = bytes(1024)
    path.write_bytes(data)
    for hit in (False, True):
        words, counts = start(code, tmp_path).communicate()[0].splitlines()
        assert words == expected and counts.startswith("(Counter({") == hit


def test_same_statistics_without_avx(tmp_path):
    code = f"""
import carsurv, pandas
found = carsurv.analyze(
    pandas.read_csv({str(ROOT / "tests/data/tied.csv")!r}), time="months", event="died",
    treatment="arm", control="placebo", strata="stage", covariates="age", design="minimization",
    tests=["score_bootstrap", "score_design"], resamples=50)
print(*found.to_frame()["statistic"])"""
    generic = start(code, tmp_path, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    native = subprocess.check_output([sys.executable, "-c", code], text=True)
    expected = [float(word) for word in native.split()]
    assert len(expected) == 2
    assert [float(word) for word in generic.communicate()[0].split()] == pytest.approx(
        expected, abs=1e-9
    )
