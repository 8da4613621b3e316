"""The steps that set our results beside the paper's."""

from pathlib import Path

import pandas as pd

from carsurv.common.files import write_text
from carsurv.paper.conclusions_page import conclusions_text
from carsurv.paper.evidence import Evidence
from carsurv.paper.reproduction import reproduction_text
from carsurv.simulation.summaries.tables import read_summary
from carsurv.store.index import read_replicates


def compare(summaries: list[Path], imbalance: list[Path], page: Path) -> None:
    variances = pd.read_csv(*imbalance) if imbalance else None
    write_text(page, reproduction_text(pd.concat(map(read_summary, summaries)), variances))


def check_conclusions(indexes: list[Path], page: Path) -> None:
    evidence = Evidence({index.parent.name: read_replicates(index.parent) for index in indexes})
    write_text(page, conclusions_text(evidence))
