"""The report as a page and as a Word document, and the words and numbers in it."""

import hashlib
import json
import re
import shlex
import subprocess

import docx
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from playwright.sync_api import sync_playwright
from support import DATA, REPORTED, program, simple_analysis

import carsurv
from carsurv import randomize
from carsurv.report.trial.wording import pvalue_with_error

pytestmark = pytest.mark.usefixtures("unmeasured")
TIED = pd.read_csv(DATA / "tied.csv")
AWKWARD = """</td><script>alert(1)</script> & "$x$" {{7*7}} <w:p/> é"""
FLAGS = "--time months --event died --treatment arm --control placebo --design permuted_block"
FLAGS += " --strata stage,region --resamples 200"
HEADINGS = ["Primary result", "Methods", "Patients", "Results", "References", "Appendix"]


@pytest.fixture
def write_report(command, tmp_path):
    """Analyse a file with awkward names. Give the report's path and what it must say."""
    file = tmp_path / "trial <1>.csv"

    def write(name, arms=3):
        design = {"method": "permuted_block", "ratio": [1] * arms}
        labels = {"control": "placebo", "treated": [AWKWARD, "bell\a"][: arms - 1]}
        arm = randomize(TIED, design=design, strata=["stage", "region"], seed=1, **labels)
        TIED.assign(arm=arm, **{"<i>, x": TIED["stage"] + "<u>"}).to_csv(file, index=False)
        more = "--report", tmp_path / name, "--title", AWKWARD, "--subgroups", "<i>, x,age>=60"
        more += ("--default-tests",)
        status, out, err = command("analyze", file, *more, "--json", flags=FLAGS)
        assert status == 0, err
        found = json.loads(out)
        test = found["comparisons"].get(AWKWARD, found)["tests"]["logrank_design"]
        assert found["provenance"]["sha256"] == hashlib.sha256(file.read_bytes()).hexdigest()
        return tmp_path / name, [
            f"For {AWKWARD} against placebo, the hazard ratio was {test['estimate']:.3f} (95% "
            f"CI {test['lower']:.3f} to {test['upper']:.3f}), and the two-sided design-",
            f"{found['arms'][AWKWARD]['median']:.1f} (",
            *(
                text.replace("\a", "?")
                for text in (*found["methods"].split("\n\n"), *found["notes"], *found["warnings"])
            ),
            *(found["provenance"][key] for key in ("file", "sha256")),
            *found["provenance"]["versions"].values(),
            "II<u>",
        ]

    return write


def test_the_page_in_a_browser(write_report):
    path, texts = write_report("report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, requests = browser.new_context(offline=True).new_page(), []
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
        assert page.title() == page.inner_text("h1") == AWKWARD
        assert page.locator("script, i, u").count() == 0
        assert page.locator("h2").all_inner_texts() == HEADINGS
        assert [text for text in texts if text not in page.inner_text("body")] == []
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 2 and min(widths) > 1000
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        browser.close()


def test_the_word_document(write_report):
    path, texts = write_report("report.DOCX", arms=2)
    document = docx.Document(path)
    assert document.paragraphs[0].text == document.core_properties.title == AWKWARD
    assert [p.text for p in document.paragraphs if p.style.name == "Heading 1"] == HEADINGS
    cells = [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    written = "\n".join([*(paragraph.text for paragraph in document.paragraphs), *cells])
    assert [text for text in texts if text not in written] == []
    page = document.sections[0]
    widths = [sum(column.width for column in table.columns) for table in document.tables]
    widths += [picture.width for picture in document.inline_shapes]
    assert max(widths) <= 1.01 * (page.page_width - page.left_margin - page.right_margin)
    assert len(document.inline_shapes) >= 2


@pytest.mark.parametrize("arms", [2, 3])
def test_the_report_in_markdown_cites_no_figure(write_report, arms):
    path, texts = write_report("report.md", arms)
    assert "See Table 2." in path.read_text() and "Figure" not in path.read_text()
    tokens = MarkdownIt().enable("table").parse(path.read_text())
    children = [child for token in tokens for child in token.children or []]
    assert {child.type for child in children} == {"text"}
    written = "\n".join(child.content for child in children).replace("\a", "?")
    assert [text for text in texts if text not in written] == []


def test_the_tables_compile_as_latex(write_report, tmp_path):
    path, _ = write_report("tables.tex")
    command = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1000:]
    assert r"\caption{Check of proportional hazards}" in path.read_text()
    assert "\n% time: months\n" in path.read_text()


def test_the_notebooks_view_and_a_report_from_python(tmp_path, blank_pictures):
    result = simple_analysis(TIED.replace({"drug": AWKWARD}), subgroups="stage", survival_at=12)
    view = result._repr_html_()
    assert "<script>" not in view and "&lt;script&gt;" in view and view.count("<img") == 2
    for text in ("Median follow-up", "Event-free at 12", "proportional hazards", "Interaction p"):
        assert text in view
    result.report(tmp_path / "new" / "report.html", ticks=6)
    assert "A DataFrame, so there is no file" in (tmp_path / "new" / "report.html").read_text()
    with pytest.raises(carsurv.InputError, match="unknown key 'tick'; did you mean 'ticks'"):
        result.report(tmp_path / "report.html", tick=6)


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {},
            "simple randomization. The design's allocation setting was assumed.\n\nSurvival was",
            "rerun",
        ),
        (
            {
                "design": carsurv.PermutedBlock(allocation=2 / 3, block_size=[3, 6]),
                "strata": "stage",
                "default_tests": True,
            },
            "randomized 2:1 by permuted blocks, balancing stage (block size = 3, 6). Their order",
            "assumed",
        ),
        (
            {"primary": "rmst(tau=24,variance=design)", "design": "urn", "resamples": 50},
            "The primary test was the design-calibrated RMST test (τ = 24).",
            "No primary",
        ),
        (
            {"tests": ["modest(t_star=6,stratified=[stage])", "fleming_harrington(rho=0,gamma=1)"]},
            "stratified modestly weighted log-rank test (t* = 6; within stage)",
            "Cox's",
        ),
        ({"where": {"stage": "II"}}, "of the patients with stage = II.", "missing"),
        ({"alternative": "less", "ties": "efron"}, "one-sided, for fewer events", "Tests are two"),
        ({"confidence_type": "log", "ties": "efron"}, "and log intervals", "by Breslow's method"),
        (
            {
                "entry": "patient",
                "looks": [90, 200],
                "planned_events": 80,
                "futility": {"z": 0},
                "planned_hazard_ratio": 0.7,
            },
            "at times 90 and 200, with Lan–DeMets spending of the O'Brien–Fleming type of 5%",
            "subgroup",
        ),
    ],
)
def test_the_methods_follow_the_options(options, said, unsaid):
    methods = simple_analysis(TIED, **options).methods
    assert said in methods and unsaid not in methods


def test_the_plans_test_stays_primary_whatever_its_verdict(tmp_path):
    options = {"design": "permuted_block", "strata": "stage", "resamples": 99}
    result = simple_analysis(TIED, **options, primary="logrank", default_tests=True)
    result.report(tmp_path / "report.md")
    caution = ". This test is conservative, since it ignores the design."
    assert result.primary == "logrank" and "logrank_design" in result.tests
    assert f"p = 0.2622{caution}" in str(result)
    assert f"p = 0.26{caution}" in (tmp_path / "report.md").read_text()
    failed = simple_analysis(TIED, primary="rmst(tau=999)")
    assert "The primary test could not be computed: its time is past" in str(failed)


@pytest.mark.parametrize(
    ("pvalue", "error", "text"),
    [
        (0.00091234, 6.2e-7, "0.0009123 ± 0.0000006"),
        (0.04, 0.0139, "0.040 ± 0.014"),
        (0.04651, 0.00163, "0.0465 ± 0.0016"),
        (1 / 10_001, 1e-4, "0.0001 ± 0.0001"),
        (3.24e-7, 4.1e-8, "(3.2 ± 0.4)e-07"),
        (0.2622, 0, "0.2622"),
        (1, 1e-18, "1.0000"),
        (0, 0, "< 1e-300"),
    ],
)
def test_a_pvalue_and_its_error(pvalue, error, text):
    assert pvalue_with_error(pvalue, error) == text


@given(st.floats(-300, 0), st.floats(-5.9, 0))
def test_they_end_at_one_digit_and_keep_their_values(log_p, log_ratio):
    pvalue, error = 10**log_p, 10 ** (log_p + log_ratio)
    form = r"\(?([\d.]+) ± ([\d.]+)\)?(e-\d+|)"
    value, spread, power = re.fullmatch(form, pvalue_with_error(pvalue, error)).groups()
    assert len(value.partition(".")[2]) == len(spread.partition(".")[2])
    assert abs(float(value + power) - pvalue) <= 0.53 * error
    assert abs(float(spread + power) - error) <= 0.53 * error


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--report r.pdf", "r.pdf: a report's name must end in one of .html, .htm, .docx"),
        ("--report trial.html", "--report: trial.html is the trial's file"),
        ("--plot a.png --forest a.png --subgroups stage", "a.png is the file of --plot"),
        ("--forest f.png", "--forest needs --subgroups"),
        ("--ticks 6", "--ticks is for --plot or --report"),
        ("--plot k.png --show all", "--show: unknown value 'all'"),
        ("--survival-at 6,x", "--survival-at: expected a number"),
        ("--report trial.html/r.docx", "trial.html"),
    ],
)
def test_mistakes_write_nothing(command, tmp_path, monkeypatch, flags, said):
    monkeypatch.chdir(tmp_path)
    TIED.to_csv("trial.html", index=False)
    status, _, err = command("analyze", "trial.html", *shlex.split(flags), flags=FLAGS)
    assert status == 2 and said in err and [p.name for p in tmp_path.iterdir()] == ["trial.html"]
    pd.testing.assert_frame_equal(pd.read_csv("trial.html"), TIED)


def test_the_first_screen_of_help_has_the_few_flags_that_everyone_needs(command):
    text = command("analyze", "--help")[1]
    first = text[: text.index("The design's settings:")]
    flags = "--treatment --control --design --strata --time --event --report --plan --help"
    assert re.findall(r"--[a-z-]+", first) == flags.split() and first.count("\n") < 24


@pytest.mark.parametrize("choice", [{"treated": "A"}, {"where": "arm=A,C"}])
def test_a_pair_of_three_arms_is_not_said_to_be_the_whole_trial(choice):
    data = pd.read_csv(REPORTED / "arms_none_valid.csv")
    options = {"time": "time", "event": "event", "control": "C"}
    methods = simple_analysis(data, **options | choice).methods
    assert methods.startswith("The data have 3 arms, of which C and A are compared here as a")
    assert "randomized 1:1" not in methods
    whole = simple_analysis(data, **options, treated="A", design="simple(ratio=[1,1,1])")
    assert whole.methods.startswith("Patients were randomized 1:1:1")


def test_ye_and_shao_are_credited_with_their_own_variance_alone():
    data, design = pd.read_csv(DATA / "tied.csv"), {"design": "urn", "strata": "stage"}
    for test, is_theirs in (("logrank_calibrated", True), ("logrank_design", False)):
        methods = simple_analysis(data, **design, tests=test).methods
        assert ("Ye and Shao" in methods) == is_theirs
