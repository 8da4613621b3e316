"""Whole commands, in turns with a commit's. It fails if one is slower than that commit's.

    python benchmarks/commands.py COMMIT

Both get the commit's own templates. A first run starts with no kernels compiled.
"""

import os
import shutil
import sys
import tempfile
from pathlib import Path
from statistics import median

from harness import CARSURV, ROOT, export, fail_if_slower, for_avx2, measure, show, using

ROUNDS = 3
ANALYZE = [
    *("analyze", ROOT / "tests" / "data" / "tied.csv", "--time=months", "--event=died"),
    *("--treatment=arm", "--control=placebo", "--strata=stage,region", "--design=permuted_block"),
]


def seconds_of(arguments: list[object], root: Path, folder: Path, is_first: bool) -> float:
    kernels = folder / "kernels" / root.name
    os.environ.update(using(root), NUMBA_CACHE_DIR=str(kernels))
    for each in (folder / "out", *[kernels] * is_first):
        shutil.rmtree(each, ignore_errors=True)
    return measure(*CARSURV, *arguments).seconds


def main(folder: Path, commit: str) -> None:
    os.environ.update(for_avx2())
    roots = ROOT, export(commit, folder)
    for name in ("starter", "confirmatory"):
        seconds_of(["init", folder / name, "--template", name], roots[1], folder, False)
    commands: dict[str, list[object]] = {
        "`analyze --tests logrank`": [*ANALYZE, "--tests=logrank"],
        "`analyze --default-tests` with a covariate": [
            *ANALYZE,
            "--covariates=age",
            "--default-tests",
        ],
        "`run` on the starter study": [
            "run",
            folder / "starter/study.yaml",
            "--out",
            folder / "out",
        ],
        "`size` on the confirmatory template": [
            *("size", folder / "confirmatory/study.yaml", "--hazard-ratio=0.7")
        ],
    }
    rows, ratios = [], {}
    for name, arguments in commands.items():
        rows.append([name])
        for is_first in (True, False):
            rounds = [
                [seconds_of(arguments, root, folder, is_first) for root in roots]
                for _ in range(ROUNDS)
            ]
            ratio = median(now / then for now, then in rounds)
            ratios[f"{name}, {'first' if is_first else 'later'}"] = ratio
            rows[-1] += [f"{median(now for now, _ in rounds):.1f}", f"{ratio:.2f}"]
    over = f"Over {commit}'s"
    show("Whole commands", ["Command", "First: seconds", over, "Later: seconds", over], rows)
    fail_if_slower(ratios, commit)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), *sys.argv[1:])
