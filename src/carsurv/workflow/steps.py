"""The work of the rules. A step takes the files that its rule names, and the job's settings."""

import json
from pathlib import Path
from typing import Any, cast

import pandas as pd

from carsurv.common.errors import InputError
from carsurv.common.files import write_text
from carsurv.document import latex, markdown
from carsurv.document.blocks import Block, Document, Heading, Items, Picture, Table
from carsurv.document.writing import write_document
from carsurv.numerics.cache_folder import source_digest
from carsurv.paper.conclusions import conclusions_text
from carsurv.paper.evidence import Evidence
from carsurv.paper.index import index_texts
from carsurv.paper.reproduction import reproduction_text
from carsurv.plugins.loading import code_digest, load_plugins
from carsurv.randomization.registry import validate_design
from carsurv.report.study.balance import imbalance_table
from carsurv.report.study.case_figure import case_pictures
from carsurv.report.study.contents import ResultsWithFigure, Section, study_report
from carsurv.report.study.details import PRESENTATIONS
from carsurv.report.study.drawing import save_figures
from carsurv.report.study.figures import draw_study
from carsurv.report.study.rate_tables import study_tables
from carsurv.report.study.results import StudyResults
from carsurv.report.study.theory_tables import LIMIT_COLUMNS, StudyTheory
from carsurv.simulation.balance import balance_rows, imbalance_variances
from carsurv.simulation.cases.case import Case, Scenario
from carsurv.simulation.jobs import Job
from carsurv.simulation.large_samples import (
    LargeSample,
    TruthSample,
    estimate_limits,
    read_theory,
    read_truths,
    samples,
    write_theory,
    write_truths,
)
from carsurv.simulation.rehearsal import FirstFailures, Replayer
from carsurv.simulation.store.coverage import (
    plan_study,
    read_replicates,
    read_spans,
    take_inventory,
    write_index,
)
from carsurv.simulation.store.files import run_job
from carsurv.simulation.store.tables import StudyFacts
from carsurv.simulation.study.grid import Dimensions
from carsurv.simulation.study.model import Detail, StudyFile
from carsurv.simulation.summaries import study as summaries
from carsurv.simulation.summaries.rates import DIFFERENCE_COLUMNS
from carsurv.simulation.summaries.rows import csv_text, read_summary
from carsurv.workflow.folder import TRACEBACKS
from carsurv.workflow.ownership import write_owner

Data = dict[str, Any]

# This keeps the source that it reads, so no later edit can pass for what the workers have loaded.
source_digest(__name__)


def load_unchanged_plugins(digests: dict[str, str]) -> None:
    """An edited plug-in's results must not be stored under the digest of its earlier code."""
    for name, planned in digests.items():
        if code_digest(Path(name)) != planned:
            raise InputError(f"{name} changed during the run; run the same command again")
    load_plugins(map(Path, digests))


def simulate(replicates: Path, job: Data) -> None:
    run_job(Job.from_data(job), replicates)


def summarize(
    replicates: list[Path],
    truths: list[Path],
    summary: Path,
    differences: Path,
    details: Path,
    source: Path,
    index_file: Path,
    study: str,
    file: Data,
    owner: Data,
    replay_command: list[str],
) -> None:
    model, inventory = StudyFile.model_validate(file), take_inventory(replicates)
    coverage = plan_study(model, study, inventory)
    if coverage.missing:
        raise OSError("a file or carsurv itself changed during the run; run the same command again")
    failures = FirstFailures(Replayer.of(model, study, replay_command))
    batches = map(failures.noting, read_spans(index_file.parent, inventory, coverage.stored))
    known = {path.stem: read_truths(path) for path in truths}
    rows = summaries.summarize(model, study, batches, known)

    write_owner(source, owner)
    write_index(index_file, coverage.stored, StudyFacts.of(model, study, known))
    write_text(summary, csv_text(rows.pop("summary")))
    columns = Dimensions.of(model, study).among(DIFFERENCE_COLUMNS)
    write_text(differences, csv_text(rows.pop("differences"), columns))
    write_text(details, json.dumps({name: csv_text(table) for name, table in rows.items()}))
    if tracebacks := failures.text():
        write_text(summary.with_name(TRACEBACKS), tracebacks + "\n")


def simulate_balance(balance: Path, study: str, file: Data) -> None:
    write_text(balance, csv_text(balance_rows(StudyFile.model_validate(file), study)))


def estimate_truth(truths: Path, **sample: Any) -> None:
    write_truths(truths, TruthSample.from_data(sample))


def estimate_theory(
    components: Path, case: Data, parameters: dict[str, float], n: int, seed: int, patients: int
) -> None:
    scenario = Scenario("theory", Case.model_validate(case), parameters)
    sample = LargeSample(scenario, n, seed, patients)
    write_theory(components, estimate_limits(sample))


def simulate_imbalance(
    summary: Path,
    source: Path,
    case: Data,
    design: Data,
    n: list[int],
    replicates: int,
    seed: int,
    owner: Data,
) -> None:
    settings = Case.model_validate(case), validate_design(design)
    rows = [row for size in n for row in imbalance_variances(*settings, size, replicates, seed)]
    write_owner(source, owner)
    write_text(summary, csv_text(rows))


def unpack_detail(details: Path, rows: Path) -> None:
    write_text(rows, json.loads(details.read_bytes())[rows.stem])


def _write_tables(tables: list[Table], label: str, as_markdown: Path, as_latex: Path) -> None:
    write_text(as_markdown, markdown.tables_text(tables))
    write_text(as_latex, latex.tables_text(tables, label))


def _write_limits(theory: StudyTheory, as_markdown: Path, as_csv: Path) -> None:
    rows, title = theory.limit_rows(), theory.results.file.title_of(theory.results.name)
    blocks: list[Block] = [*theory.tables(rows)]
    if gaps := theory.gaps():
        blocks += [Heading("Not covered"), Items(gaps)]
    document = Document(f"Large-sample limits: {title}", blocks)
    write_text(as_markdown, markdown.document_text(document))
    dimensions = Dimensions.of(theory.results.file, theory.results.name)
    write_text(as_csv, csv_text([*map(dimensions.in_row, rows)], dimensions.among(LIMIT_COLUMNS)))


def render(
    summary: Path,
    components: list[Path],
    tables: list[Path],
    limits: list[Path],
    pdf: Path,
    png: Path,
    captions: Path,
    pictures: Path,
    study: str,
    file: Data,
) -> None:
    results = StudyResults(StudyFile.model_validate(file), study, read_summary(summary))
    by_key = {path.stem: path for path in components}
    theories = {sample: read_theory(by_key[sample.key]) for sample in samples(results.file, study)}
    theory = StudyTheory(results, theories)
    _write_limits(theory, *limits)
    save_figures(draw_study(theory), pdf, png, captions, pictures)
    _write_tables(study_tables(results), study, *tables)


def render_detail(
    summary: Path,
    rows: Path,
    tables: list[Path],
    pdf: Path,
    png: Path,
    captions: Path,
    pictures: Path,
    study: str,
    file: Data,
) -> None:
    model, presentation = StudyFile.model_validate(file), PRESENTATIONS[cast(Detail, rows.stem)]
    rates, detail = (StudyResults(model, study, read_summary(path)) for path in (summary, rows))
    save_figures(presentation.draw(rates, detail), pdf, png, captions, pictures)
    _write_tables(presentation.tables(rates, detail), f"{study}:{rows.stem}", *tables)


def _imbalance_table(file: StudyFile, summary: Path) -> Table:
    assert file.imbalance
    design = str(file.designs[file.imbalance.design])
    return imbalance_table(file.imbalance.title, design, pd.read_csv(summary))


def render_imbalance(summary: Path, tables: list[Path], file: Data) -> None:
    _write_tables([_imbalance_table(StudyFile.model_validate(file), summary)], "imbalance", *tables)


def draw_cases(pictures: Path, file: Data) -> None:
    drawn, undrawn = case_pictures(StudyFile.model_validate(file))
    write_text(pictures, json.dumps([[picture.as_data() for picture in drawn], undrawn]))


def write_page(
    summaries: list[Path],
    differences: list[Path],
    details: list[Path],
    figures: list[Path],
    detail_figures: list[Path],
    cases: Path,
    imbalance: list[Path],
    page: Path,
    file: Data,
    mark: str,
) -> None:
    model = StudyFile.model_validate(file)
    table = _imbalance_table(model, *imbalance) if imbalance else None
    drawn = {
        path.stem: [*map(Picture.from_data, json.loads(path.read_bytes()))]
        for path in (*figures, *detail_figures)
    }
    paths = {(path.parent.name, path.stem): path for path in (*summaries, *details)}

    def part(study: str, kind: str, figure: str) -> ResultsWithFigure:
        return ResultsWithFigure(
            StudyResults(model, study, read_summary(paths[study, kind])), drawn[figure]
        )

    studies = [
        Section(
            part(study, "summary", study),
            read_summary(paired),
            {detail: part(study, detail, f"{study}.{detail}") for detail in model.details(study)},
        )
        for study, paired in zip(model.studies, differences, strict=True)
    ]
    encoded, undrawn = json.loads(cases.read_bytes())
    pictures = [*map(Picture.from_data, encoded)], undrawn
    write_document(study_report(model, studies, table, pictures)._replace(mark=mark), page)


def compare_with_paper(summaries: list[Path], imbalance: list[Path], page: Path) -> None:
    variances = pd.read_csv(*imbalance) if imbalance else None
    write_text(page, reproduction_text(pd.concat(map(read_summary, summaries)), variances))


def check_conclusions(indexes: list[Path], page: Path) -> None:
    evidence = Evidence({index.parent.name: read_replicates(index.parent) for index in indexes})
    write_text(page, conclusions_text(evidence))


def index_paper(results: Path, figures: Path, file: Data) -> None:
    of_results, of_figures = index_texts(StudyFile.model_validate(file))
    write_text(results, of_results)
    write_text(figures, of_figures)
