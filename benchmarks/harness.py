"""What the benchmarks share: the paper's study, another commit, clocks, and a table to print."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parent.parent
PAPER = ROOT / "config" / "config.yaml"
CARSURV = [sys.executable, "-m", "carsurv"]
SLOWDOWN = 1.15
"""A ratio of times above this is more than a machine's drift between turns."""


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def export(commit: str, folder: Path) -> Path:
    """Give a new folder with the commit's files."""
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
    (root := folder / "commit").mkdir()
    subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
    return root


def using(root: Path) -> dict[str, str]:
    """The variable that makes Python load a checkout's carsurv."""
    return {"PYTHONPATH": str(root / "src")}


def fail_if_slower(ratios: dict[str, float], commit: str) -> None:
    if slower := [f"{name}: {ratio:.2f}" for name, ratio in ratios.items() if ratio > SLOWDOWN]:
        raise SystemExit("\n".join([f"\nSlower than {commit}, as a ratio of times:", *slower]))


def for_avx2() -> dict[str, str]:
    """Variables that compile the kernels as for a Zen 2, and keep numpy and BLAS to AVX2.

    Most laptops have no wider instructions. A processor without AVX2 keeps its own.
    """
    import numpy as np
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get("avx2"):
        return {}
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wider = [each for each in found if each.startswith("AVX512") or each == "X86_V4"]
    avx2 = {"NUMBA_CPU_NAME": "znver2", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,-sse4a,-avx512f"}
    return avx2 | {"NPY_DISABLE_CPU_FEATURES": " ".join(wider), "OPENBLAS_CORETYPE": "Haswell"}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(*command: object, status: int = 0) -> Usage:
    """Run a command, and give its time and the peak memory of its largest process."""
    # A child starts with its parent's peak memory, so a small process must stand between.
    relay = (
        "import resource, subprocess, sys; "
        "done = subprocess.run(sys.argv[1:], stdout=-3); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(done.returncode)"
    )
    start = time.perf_counter()
    relayed = [sys.executable, "-c", relay, *map(str, command)]
    done = subprocess.run(relayed, capture_output=True)
    if done.returncode != status:
        raise SystemExit(done.stderr.decode())
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return Usage(time.perf_counter() - start, int(done.stdout) / unit)


def show(title: str, headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    print(f"\n{title} ({model[1] if model else platform.machine()}, {os.cpu_count()} cores)\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
