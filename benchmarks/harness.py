"""What the benchmarks share: the paper's study, clocks, and a table to print."""

import os
import platform
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

PAPER = Path(__file__).parent.parent / "config" / "config.yaml"
CARSURV = [sys.executable, "-m", "carsurv"]


class Usage(NamedTuple):
    seconds: float
    megabytes: float


def targets() -> dict[str, dict[str, str]]:
    """The environment for each instruction set that this processor can run.

    For AVX2 the kernels are compiled as for a Zen 2, and numpy gives up its AVX-512 loops.
    """
    import numpy as np
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get("avx2"):
        return {"Host": {}}
    found = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    wider = [each for each in found if each.startswith("AVX512") or each == "X86_V4"]
    avx2 = {"NUMBA_CPU_NAME": "znver2", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi2,-sse4a,-avx512f"}
    return {"Host": {}, "AVX2": avx2 | {"NPY_DISABLE_CPU_FEATURES": " ".join(wider)}}


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def measure(*command: object, status: int = 0, stdin: str = "") -> Usage:
    """Run a command, and give its time and the peak memory of its largest process."""
    # A child starts with its parent's peak memory, so a small process must stand between.
    relay = (
        "import resource, subprocess, sys; "
        "done = subprocess.run(sys.argv[1:], stdout=-3); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(done.returncode)"
    )
    start = time.perf_counter()
    relayed = [sys.executable, "-c", relay, *map(str, command)]
    done = subprocess.run(relayed, input=stdin.encode(), capture_output=True)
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
