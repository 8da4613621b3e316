"""The manual's examples run, page by page, and its links lead somewhere.

A `python` or `sh` block is run, but a block that starts with `# NAME.yaml` or `# NAME.py` is saved.
A `text` block is output, whose lines the page's commands must print. `console` is not run.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

from carsurv.inference.testing.registry import METHODS, TESTS
from carsurv.randomization.registry import DESIGNS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(python|sh|yaml|text)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples(page, tmp_path):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    }
    printed = ""
    for kind, code in BLOCK.findall(page.read_text()):
        if (name := re.match(r"# (\S+\.(yaml|py))\n", code)) or kind == "yaml":
            (tmp_path / name[1]).write_text(code)
        elif kind == "text":
            assert [line for line in code.splitlines() if line not in printed] == []
        else:
            command = [sys.executable, "-c", code] if kind == "python" else ["bash", "-ec", code]
            done = subprocess.run(
                command, cwd=tmp_path, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            printed += done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_test_and_design_is_documented():
    methods = (ROOT / "docs" / "methods.md").read_text()
    assert [name for name in (*TESTS, *METHODS, *DESIGNS) if f"`{name}`" not in methods] == []
