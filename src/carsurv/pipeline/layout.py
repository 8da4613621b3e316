"""What the rules and the code must agree on. Paths are relative to the run's folder."""

import sys
from pathlib import Path

RESULTS, FIGURES = Path("results"), Path("figures")
REPLICATES = RESULTS / "replicates"
# These are text because the rules join patterns to them. No study's name starts with a dot.
RECEIPTS = f"{REPLICATES}/.receipts"
STATE = ".snakemake/carsurv"
STAMP = f"{STATE}/stamp"

# -P keeps a stray numpy.py in the run's folder from being imported.
WORKER = (sys.executable, "-P", "-m", "carsurv.pipeline.worker")
# `carsurv run` passes these outside --config, which would read a path as YAML.
STUDY_VARIABLE, REPLACE_VARIABLE = "CARSURV_STUDY", "CARSURV_REPLACE"
