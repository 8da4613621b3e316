import json
import os
import shutil
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import DATA, monitored_study, small_study

from carsurv import InputError, Simple, read_replicates, run_study
from carsurv.inference.result import Failure, Result
from carsurv.inference.statistics.cox_model import Wald
from carsurv.inference.testing.running import look_fields
from carsurv.inference.testing.test import Test
from carsurv.simulation.engine import Replicates, joined
from carsurv.simulation.jobs import Job, Piece
from carsurv.simulation.store import files
from carsurv.simulation.store.coverage import (
    FILE_NAMES,
    Span,
    plan_study,
    take_inventory,
    write_index,
)
from carsurv.simulation.store.files import (
    DamagedFile,
    read_manifest,
    read_parts,
    run_job,
    write_replicates,
)
from carsurv.simulation.store.tables import StudyFacts
from carsurv.simulation.study.grid import Dimensions, cells
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import read_summary

RELEASED = DATA / "released"


def job_of(**changes):
    return Job(
        7, 19, [Piece(cells(StudyFile.model_validate(small_study(**changes)), "main"), 0, 5)]
    )


@pytest.mark.parametrize("sample", ["format-1", "format-2"])
def test_the_sample_of_each_format_opens(sample):
    folder = DATA / sample
    summary, replicates = read_summary(folder / "summary.csv"), read_replicates(folder)
    pd.testing.assert_frame_equal(summary, run_study(folder / "study.yaml"))
    rejected = (replicates["logrank"].abs() > 1.959964).groupby(
        [replicates["design"], replicates["theta"]], observed=True
    )
    expected = summary.query("test == 'logrank'").set_index(["design", "theta"])["rejections"]
    assert rejected.sum().to_dict() == expected.to_dict() and len(replicates) == 160


def test_both_formats_give_the_same_frame():
    one, two = (read_replicates(DATA / sample) for sample in ("format-1", "format-2"))
    pd.testing.assert_frame_equal(one, two, atol=1e-9)


def test_a_file_of_format_1_stands_in_for_no_simulation():
    file = load_study_file(RELEASED / "study.yaml")
    inventory = take_inventory((RELEASED / "stored/replicates").glob(FILE_NAMES))
    plan = plan_study(file, "everything", inventory)
    assert inventory.whole and plan.missing and not (plan.stored or plan.finished)


def test_looks_arms_and_estimates_come_back(tmp_path):
    # A test may be called what a column is.
    [cell] = cells(StudyFile.model_validate(monitored_study()), "main")
    cell = replace(
        cell,
        design=Simple(ratio=[1, 1, 1]),
        tests={"events": Test(statistic=Wald()).with_estimates()},
    )
    rng, numbers, written = np.random.default_rng(1), np.arange(5), {}
    for look, arm in product((1, 2, 3), (1, 2)):
        z, estimate, se, events, duration = rng.random((5, 5))
        result = Result(z, np.zeros(5, np.int8), estimates={"estimate": estimate, "se": se})
        result.estimates |= {"lower": estimate - se, "upper": np.full(5, np.inf)}
        result.sequential = dict(zip(look_fields(3), rng.random((4, 5)), strict=True))
        results = {"events": result.failing(numbers == look, Failure.NO_VARIANCE)}
        written[look, arm] = Replicates(
            cell, numbers, numbers + 9, events, duration, results, look, arm
        )
    path = tmp_path / "replicates.parquet"
    batches = [(0, joined([written[look, arm] for look in (1, 2, 3)] for arm in (1, 2)))]
    write_replicates(Job(7, 19, [Piece([cell], 0, 5)]), batches, path)

    [batch] = read_parts(path, read_manifest(path), {0: [(cell, 0, 5)]})
    read = {(look.look, look.arm): look for each in batch.comparisons for look in each.looks}
    assert read.keys() == written.keys()
    for key, batch in read.items():
        np.testing.assert_equal(vars(batch.results["events"]), vars(written[key].results["events"]))
        np.testing.assert_equal(batch.events, written[key].events)
    write_index(
        tmp_path / "index.json",
        [Span(cell, 0, 5, path.name, 0)],
        StudyFacts("main", Dimensions([])),
    )
    frame = read_replicates(tmp_path).query("look == 3 and arm == 2")
    np.testing.assert_equal(
        frame["events_se"].to_numpy(), written[3, 2].results["events"].estimates["se"]
    )


def test_every_flipped_bit_and_every_truncation_is_found(tmp_path):
    path = tmp_path / "replicates.parquet"
    run_job(job_of(), path)
    whole = path.read_bytes()
    assert len(read_manifest(path).parts) == 4 and len(pq.read_table(path)) == 20
    with path.open("r+b", buffering=0) as file:
        for position, byte in enumerate(whole):
            os.pwrite(file.fileno(), bytes([byte ^ 1 << position % 8]), position)
            with pytest.raises(DamagedFile):
                read_manifest(path)
            os.pwrite(file.fileno(), bytes([byte]), position)
    assert path.read_bytes() == whole
    for length in range(0, len(whole), 97):
        path.write_bytes(whole[:length])
        with pytest.raises(DamagedFile):
            read_manifest(path)


def test_a_flipped_bit_in_format_1_is_found_or_harmless(tmp_path):
    folder = shutil.copytree(RELEASED / "stored/replicates", tmp_path / "copy")
    [path], expected, found = folder.glob(FILE_NAMES), read_replicates(folder), 0
    whole = path.read_bytes()
    for position in np.random.default_rng(1).integers(len(whole), size=60).tolist():
        flipped = bytearray(whole)
        flipped[position] ^= 1 << position % 8
        path.write_bytes(flipped)
        try:
            pd.testing.assert_frame_equal(read_replicates(folder), expected)
        except DamagedFile:
            found += 1
    assert found > 20


def test_a_newer_format_is_refused_and_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "FORMAT", 99)
    run_job(job_of(), tmp_path / "replicates.parquet")
    monkeypatch.undo()
    with pytest.raises(InputError, match="newer carsurv"):
        take_inventory(tmp_path.iterdir())
    (tmp_path / "index.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(InputError, match="newer carsurv"):
        read_replicates(tmp_path)


def test_a_truncated_index_is_named(tmp_path):
    index = shutil.copytree(DATA / "format-2", tmp_path / "copy") / "index.json"
    index.write_bytes(index.read_bytes()[:60])
    with pytest.raises(OSError, match=r"index\.json is damaged"):
        read_replicates(index.parent)
