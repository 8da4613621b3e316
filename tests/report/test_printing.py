"""Documents as they are printed: by LibreOffice from Word's format, and by Chromium."""

import re
import subprocess
from collections import Counter

import docx
import pytest
from crossed import PLANS, TRIAL, two_endpoints
from playwright.sync_api import sync_playwright
from support import program

import carsurv
from carsurv.document.blocks import Document, Table
from carsurv.document.writing import write_document
from carsurv.report.trial.contents import trial_report

ARMS = [f"Hydroxychloroquine{k}" for k in range(12)]
WIDE = Table.of_rows(
    "Wider than any page",
    [
        ["Characteristic", *ARMS],
        ["Bound", *(f"z ≤ −3.3{k}7 (0.674 to 1,234.5)" for k in range(12))],
    ],
)


@pytest.fixture
def document(unmeasured):
    """A committee's report on a graph of hypotheses has the widest tables of a real trial."""
    plan = TRIAL | PLANS["populations at looks"] | {"subgroups": "stage", "alternative": "less"}
    report = trial_report(carsurv.analyze(two_endpoints(), drop_missing=True, **plan), False)
    return Document(report.title, [WIDE, *report.blocks])


def pieces(text):
    """A line may end at a space, or at a hyphen or dash that joins two words."""
    return Counter(re.split(r"\s+|(?<=[^\W\d])[-–]\s*(?=[^\W\d])", text.strip()))


def broken(cells, path):
    """What the cells have more often than the printed pages."""
    text = subprocess.check_output([program("pdftotext"), "-raw", path, "-"], text=True)
    return [*(pieces(" ".join(cells)) - pieces(text))]


def test_nothing_breaks_in_words_tables(document, tmp_path):
    write_document(document, path := tmp_path / "report.docx")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = [program("soffice"), profile, "--headless", "--convert-to", "pdf", path]
    subprocess.run(convert, cwd=tmp_path, check=True, capture_output=True, timeout=200)
    rows = [row for table in docx.Document(path).tables for row in table.rows]
    cells = [cell.text for row in rows for cell in row.cells]
    assert {*ARMS, "Bound"} < set(cells) and broken(cells, tmp_path / "report.pdf") == []


def test_a_printed_page_keeps_its_tables_whole_and_near_the_size_of_its_text(document, tmp_path):
    write_document(document, path := tmp_path / "report.html")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page = browser.new_context(offline=True).new_page()
        page.goto(path.as_uri())
        page.emulate_media(media="print")
        cells = page.locator("th:visible, td:visible").all_inner_texts()
        page.pdf(path=tmp_path / "report.pdf", prefer_css_page_size=True)
    assert {*ARMS, "Bound"} < set(cells) and broken(cells, tmp_path / "report.pdf") == []
    boxes = subprocess.check_output(["pdftotext", "-bbox", tmp_path / "report.pdf", "-"], text=True)
    words = re.findall(r'yMin="([\d.]+)".*yMax="([\d.]+)">(.*)<', boxes)
    heights = {word: float(bottom) - float(top) for top, bottom, word in words}
    # In points. The first word is in the methods, and the others are in tables.
    assert min(heights["crossed"], heights[ARMS[-1]]) > max(0.8 * heights["Greenwood&apos;s"], 8.5)
