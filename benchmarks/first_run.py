"""The first analysis and the starter study, with an empty kernel cache and with a full one.

Given a commit, it also times that commit's first runs, in turns with the checkout's.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from harness import CARSURV, measure, show, targets

ROUNDS = 3
ROOT = Path(__file__).parent.parent
ANALYZE = [
    *("analyze", ROOT / "tests" / "data" / "tied.csv", "--time=months", "--event=died"),
    *("--treatment=arm", "--control=placebo", "--strata=stage,region", "--design=permuted_block"),
]


def seconds_of(arguments: list[object], root: Path, folder: Path, is_first: bool) -> float:
    os.environ.update(PYTHONPATH=str(root / "src"), NUMBA_CACHE_DIR=str(folder / "kernels"))
    shutil.rmtree(folder / "out", ignore_errors=True)
    if is_first:
        shutil.rmtree(folder / "kernels", ignore_errors=True)
    return measure(*CARSURV, *arguments).seconds


def main(folder: Path, commit: str | None) -> None:
    os.environ.update(targets().get("AVX2", {}))
    turns = {"First": (ROOT, True), "Later": (ROOT, False)}
    if commit:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        (folder / "then").mkdir()
        subprocess.run(["tar", "-x", "-C", folder / "then"], input=archive, check=True)
        turns[f"First at {commit}"] = folder / "then", True
    measure(*CARSURV, "init", folder)
    commands: dict[str, list[object]] = {
        "`analyze --tests logrank`": [*ANALYZE, "--tests=logrank"],
        "`analyze` with a covariate and the default tests": [*ANALYZE, "--covariates=age"],
        "The starter study": ["run", folder / "study.yaml", "--out", folder / "out"],
    }
    rows = []
    for name, arguments in commands.items():
        rounds = [
            [seconds_of(arguments, root, folder, is_first) for root, is_first in turns.values()]
            for _ in range(ROUNDS)
        ]
        rows.append([name, *(f"{median(each):.1f}" for each in zip(*rounds, strict=True))])
        if commit:
            rows[-1].append(f"{median(first / then for first, _, then in rounds):.2f}")
    show("Seconds", ["Command", *turns, *(["Ratio"] if commit else [])], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), sys.argv[1] if sys.argv[1:] else None)
