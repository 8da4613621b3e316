import io
import shutil
import subprocess
from types import SimpleNamespace

import docx
import numpy as np
import pytest
from markdown_it import MarkdownIt
from playwright.sync_api import sync_playwright
from scipy import stats
from support import ROOT, monitored_study, program, small_study, summary_rows

from carsurv import simulate
from carsurv.common.style import figure_style
from carsurv.document import latex, markdown
from carsurv.document.blocks import Rate, Table
from carsurv.document.writing import write_document
from carsurv.report.study.case_figure import case_pictures
from carsurv.report.study.contents import ResultsWithFigure, Section, study_report
from carsurv.report.study.drawing import as_picture, wilson_rates
from carsurv.report.study.estimates import draw_estimates, estimate_table
from carsurv.report.study.figures import draw_study
from carsurv.report.study.rate_tables import difference_tables, rate_tables, study_tables
from carsurv.report.study.results import StudyResults
from carsurv.report.study.theory_tables import StudyTheory
from carsurv.simulation.jobs import simulate_study
from carsurv.simulation.large_samples import (
    estimate_limits,
    estimate_truths,
    samples,
    truth_samples,
)
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.summaries.rows import csv_text, read_summary
from carsurv.simulation.summaries.study import summarize

AWKWARD = r"[a](b) <script>x=1</script> $\frac{ 5% & _b_ *c* | `d` #~^ \input{x} θ≤ é 中"


def results_for(label=None, censoring=None, **changes):
    study = small_study(**{"title": label} | changes)
    study["title"] = study["cases"]["one"]["label"] = study["designs"]["blocks"]["label"] = label
    study["cases"]["two"]["censoring_time"] = censoring
    file = StudyFile.model_validate(study)
    text = csv_text(summary_rows(file, "main", simulate_study(file, "main")))
    return StudyResults(file, "main", read_summary(io.StringIO(text)))


@pytest.fixture(scope="module")
def awkward():
    """Every replicate of its second case fails."""
    return results_for(AWKWARD, 0, cases=["one", "two"], replicates=1500)


def test_the_papers_layout():
    results = results_for(theta=0, n=[40, 60], omit={"blocks": "logrank"})
    [table] = rate_tables(results, ("two-sided", 0.05))
    [[blocks, minimized]] = table.blocks
    assert table.groups == ["n = 40", "n = 60"]
    assert blocks[:3] == ["one", "blocks", "–"] and blocks[4] == "–"
    expected = results.summary.query("design == 'minimized'")["rate"] * 100
    assert [entry.percent for entry in minimized[2:]] == expected.tolist()
    assert [entry.marks for entry in minimized[2:]] == ["", "†", "", "†"]


@pytest.mark.parametrize("rejections", [0, 3, 20, 40])
def test_the_figures_intervals_are_wilsons_among_the_replicates_that_did_not_fail(rejections):
    row = SimpleNamespace(rate=rejections / 40, mcse=0, replicates=50, failed=10)
    level = 1 - 2 * stats.norm.sf(1.96)
    expected = stats.binomtest(rejections, 40).proportion_ci(level, "wilson")
    _, [low], [high] = wilson_rates([row])
    assert (low / 100, high / 100) == pytest.approx(tuple(expected), abs=1e-12)


def test_the_table_of_limits_has_its_rows_at_an_alpha_that_the_summary_rounds():
    results = results_for(alpha="0.05/3")
    file = results.file.model_copy(update={"theory_patients": 100_000})
    theory = StudyTheory(results, {each: estimate_limits(each) for each in samples(file, "main")})
    rates = theory.tables(theory.limit_rows())[-1]
    assert len(rates.blocks[0]) == len(theory.limit_rows()) == 4 and len(rates.notes) == 1


def test_failures_are_shown(awkward):
    rates, failures = study_tables(awkward)
    assert all(
        e.number == "failed" and "‡" in e.marks for e in rates.blocks[1][0] if isinstance(e, Rate)
    )
    assert failures.blocks[0][0][-2:] == ["there are no events", "1,500"]


def test_labels_stay_text_in_markdown(awkward):
    tokens = MarkdownIt().enable("table").parse(markdown.table_text(study_tables(awkward)[0]))
    texts = [[(child.type, child.content) for child in token.children or []] for token in tokens]
    assert texts.count([("text", AWKWARD)]) == 2  # The caption and the case.


def test_tables_compile_alone_and_as_input(awkward, estimated, tmp_path):
    long = results_for(theta={"from": 0, "to": 0.6, "step": 0.01}, replicates=2)
    tables = [table for each in (awkward, long, estimated[0]) for table in study_tables(each)]
    (tmp_path / "own.tex").write_text(
        latex.tables_text([*tables, estimate_table(estimated[1])], "own")
    )
    preamble = r"\documentclass{article}\usepackage[T1]{fontenc}"
    preamble += r"\usepackage{lmodern,booktabs,graphicx}"
    committed = list(ROOT.glob("results/*/table.tex"))
    for k, path in enumerate(committed):
        shutil.copy(path, tmp_path / f"{k}.tex")
    (tmp_path / "looks.tex").write_text(simulate(monitored_study(), progress=False).tables("looks"))
    names = ["own", *range(len(committed)), "looks"]
    inputs = "".join(rf"\input{{{name}}}\clearpage" for name in names)
    (tmp_path / "paper.tex").write_text(
        preamble + r"\begin{document}" + inputs + r"\typeout{AFTER}\end{document}"
    )
    for path in ("own.tex", "paper.tex"):
        command = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", path]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
        assert done.returncode == 0, done.stdout[-1000:]
    assert (
        "AFTER" in done.stdout and "Overfull" not in done.stdout and "too large" not in done.stdout
    )
    labels = (tmp_path / "paper.aux").read_text()
    assert r"\newlabel{tab:own:2}{{2}" in labels and "{tab:table1}" in labels
    assert "{tab:main:looks}" in labels


@pytest.mark.parametrize(
    ("changes", "label"),
    [
        ({}, "Rejections (%)"),
        ({"theta": [0.4, 0, 0.2]}, "θ, the log hazard ratio"),
        ({"n": [40, 50, 60]}, "Patients"),
    ],
)
def test_any_grid_gets_a_figure_with_its_rates(changes, label):
    results = results_for(AWKWARD, **changes)
    with figure_style():
        [figure] = draw_study(StudyTheory(results, {}))
        figure.savefig(io.BytesIO())
    assert figure.axes[-1].get_xlabel() == label
    lines = [line for ax in figure.axes for line in ax.lines if line.get_marker() != "None"]
    drawn = [v for line in lines for v in (line.get_ydata() if changes else line.get_xdata())]
    assert sorted(drawn) == pytest.approx(sorted(100 * results.summary["rate"]))


@pytest.fixture(scope="module")
def estimated():
    """A study's estimates and differences. One test often fails, and one case always."""
    study = small_study(tests=["own", "rmst(tau=1e6)", "cox"], estimates=True, cases=["one", "two"])
    study["tests"] = {"own": {"method": "logrank", "variance": "design", "label": AWKWARD}}
    study["cases"]["two"]["censoring_time"] = 0
    file = StudyFile.model_validate(study | {"theory_patients": 100_000})
    batches = list(simulate_study(file, "main"))
    truths = {sample.key: estimate_truths(sample) for sample in truth_samples(file, "main")}
    rows = summarize(file, "main", batches, truths)
    tables = rows["summary"], rows["estimates"], rows["differences"]
    summary, estimates, differences = (read_summary(io.StringIO(csv_text(t))) for t in tables)
    return StudyResults(file, "main", summary), StudyResults(file, "main", estimates), differences


def test_the_tables_of_estimates_and_differences(estimated):
    results, estimates, differences = estimated
    table, row = estimate_table(estimates), estimates.summary.iloc[0]
    assert table.blocks[0][0][3:6] == [AWKWARD, "log HR", "0.000 (0.000)"]
    assert table.blocks[0][0][-2] == f"{100 * row.coverage:.1f} ({100 * row.coverage_mcse:.1f})"
    assert table.blocks[-1][-1][-5:] == ["–", "–", "–", "–", "40"]
    tests, designs = difference_tables(results, differences)
    assert tests.caption == f"main: each test minus {AWKWARD}" and designs.columns[0] == AWKWARD
    rates = results.summary.query("case == 'one' and theta > 0").set_index(["design", "test"]).rate
    assert designs.blocks[0][0][2].percent == pytest.approx(
        100 * (rates["minimized", "own"] - rates["blocks", "own"])
    )
    assert tests.blocks[-1][0][-1].number == "failed" and "‡" in tests.notes[-1]


def test_the_figure_of_estimates(estimated):
    with figure_style():
        [figure] = draw_estimates(estimated[1])
        figure.savefig(io.BytesIO())
    lines = [line for line in figure.axes[-1].lines if line.get_marker() != "None"]
    drawn = np.sort([x for line in lines for x in line.get_xdata()])
    np.testing.assert_allclose(drawn, np.sort(100 * estimated[1].summary["coverage"]))


@pytest.fixture(scope="module")
def report(awkward, estimated):
    with figure_style():
        pages = list(map(as_picture, draw_study(StudyTheory(awkward, {}))))
    results, estimates, differences = estimated
    sections = [
        Section(ResultsWithFigure(awkward, pages)),
        Section(
            ResultsWithFigure(results, pages),
            differences,
            {"estimates": ResultsWithFigure(estimates, pages)},
        ),
    ]
    return study_report(awkward.file, sections, None, case_pictures(awkward.file))


def test_the_report_in_word(report, awkward, tmp_path):
    write_document(report, tmp_path / "report.docx")
    document = docx.Document(tmp_path / "report.docx")
    texts = [paragraph.text for paragraph in document.paragraphs]
    assert texts[0] == AWKWARD and "Strata: z, x > 0" in texts and len(document.inline_shapes) == 5
    groups, headings, first = (
        [cell.text for cell in row.cells] for row in document.tables[0].rows[:3]
    )
    row = awkward.summary.iloc[0]
    assert groups[2:] == [AWKWARD, AWKWARD, "minimized", "minimized"] and headings[2] == "TL"
    assert first[2] == f"{100 * row.rate:.1f}▽\n±{100 * row.mcse:.2f}"


def test_the_report_in_markdown(report, tmp_path):
    write_document(report, tmp_path / "report.md")
    page = MarkdownIt().enable("table").render((tmp_path / "report.md").read_text())
    assert page.count("<table>") == sum(isinstance(each, Table) for each in report.blocks)
    assert "<script>" not in page and "<h2>Aims</h2>" in page and "<pre><code>" in page


def test_the_page_in_a_browser(report, tmp_path):
    write_document(report, path := tmp_path / "report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, requests = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert (
            page.title() == page.inner_text("h1") == AWKWARD and page.locator("script").count() == 0
        )
        headings = [
            "Results",
            "What was simulated",
            "Aims",
            "Data-generating mechanisms",
            "Estimands",
            "Methods",
            "Performance measures",
        ]
        assert page.locator("h2").all_inner_texts()[:7] == headings
        assert {"Differences in power", "Estimates"} < set(page.locator("h2").all_inner_texts())
        assert page.evaluate("document.images[0].naturalWidth") > 1000
        assert page.locator("td.below").count() >= 1 and "there are no events" in page.inner_text(
            "body"
        )
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()
