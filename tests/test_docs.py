"""The manual's examples run, page by page, and its links lead to a file and a heading.

A `python` or `sh` block is run, but a block that starts with `# NAME.yaml` or `# NAME.py` is saved.
A `text` block is output, whose lines the page's commands must print. `console` is not run.
The commands of an `sh` block are `carsurv` and `python -c`, and they run in this process.
"""

import io
import re
import runpy
import shlex
import shutil
from contextlib import redirect_stdout
from pathlib import Path

import pytest
from support import ROOT
from workflows import carsurv_in

from carsurv.inference.testing.registry import METHODS, TESTS
from carsurv.randomization.registry import DESIGNS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(python|sh|yaml|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)
FENCED = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)


def run_python(code):
    with redirect_stdout(io.StringIO()) as printed:
        exec(code, {"__name__": "__main__"})
    return printed.getvalue()


def run_command(line):
    match shlex.split(line, comments=True):
        case ["python", "-c", code]:
            return run_python(code)
        case ["carsurv", *arguments]:
            done = carsurv_in(Path.cwd(), *arguments)
            assert done.returncode == 0, done.stderr
            return done.stdout
    pytest.fail(f"cannot run {line}")


@pytest.mark.usefixtures("forgetting_plugins")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("config").mkdir()
    shutil.copy(ROOT / "config/config.yaml", "config")
    shutil.copytree(ROOT / "docs/examples/adam", "docs/examples/adam")
    printed = ""
    for kind, code in BLOCK.findall(page.read_text()):
        if (name := re.match(r"# (\S+\.(yaml|py))\n", code)) or kind == "yaml":
            Path(name[1]).write_text(code)
        elif kind == "text":
            assert [line for line in code.splitlines() if line not in printed] == []
        elif kind == "python":
            printed += run_python(code)
        else:
            printed += "".join(map(run_command, code.replace("\\\n", "").splitlines()))


def prose_of(page):
    return FENCED.sub("", page.read_text())


def anchors_of(page):
    """As a git host makes them of the headings."""
    headings = re.findall(r"^#+ (.+)", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors_of(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)]+)", prose_of(page))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_the_readme_lists_every_page():
    contents = (ROOT / "README.md").read_text().partition("## Manual")[2]
    assert [p.name for p in ROOT.glob("docs/*.md") if f"(docs/{p.name})" not in contents] == []


def test_every_test_and_design_is_documented():
    methods = (ROOT / "docs" / "methods.md").read_text()
    assert [name for name in (*TESTS, *METHODS, *DESIGNS) if f"`{name}`" not in methods] == []


def test_the_files_that_the_contributors_page_names_exist():
    names = set(re.findall(r"`([\w/]+\.py)`", (ROOT / "CONTRIBUTING.md").read_text()))
    places = ROOT, ROOT / "src/carsurv"
    assert len(names) > 30
    assert [name for name in names if not any((place / name).exists() for place in places)] == []


def test_the_reference_has_the_settings_own_descriptions():
    """If this fails, run `python docs/reference.py`."""
    filled = runpy.run_path(str(ROOT / "docs/reference.py"))["filled"]
    pages = {page.name: page.read_text() for page in ROOT.glob("docs/*.md")}
    assert [name for name, text in pages.items() if filled(text) != text] == []
    assert "| `--tipping-point` |" in pages["commands.md"]
