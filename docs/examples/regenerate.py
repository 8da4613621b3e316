"""Write the example reports and figures from the manual's own files, and its picture of the rules.

    python docs/examples/regenerate.py

It needs chromium, pdftoppm, dot, and R with survival for the colon trial's data.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import yaml
from lifelines.datasets import load_gbsg2
from PIL import Image, ImageOps

import carsurv
from carsurv.api.size import SizeQuestion
from carsurv.document.writing import write_document
from carsurv.report.size.protocol import protocol_section
from carsurv.simulation.sizing.performance import performance
from carsurv.simulation.study.loading import load_study_file

HERE = Path(__file__).resolve().parent
FORMATS = ("html", "md")
PREFACE = """\
*An example of {what},
from [the manual]({page}).
The picture shows the first pages of its HTML form. Below that is its Markdown form, which has no
figures. [regenerate.py](regenerate.py) writes both.*

![The first pages of the report]({name}.png)

"""


def run(*command: str) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def from_manual(page: str, name: str) -> str:
    """Save the page's block that starts with the file's name, and give its path."""
    text = (HERE.parent / page).read_text(encoding="utf-8")
    [block] = re.findall(rf"^# {name}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    Path(Path(name).name).write_text(block, encoding="utf-8")
    return Path(name).name


def publish(name: str, what: str, page: str) -> None:
    """Print the HTML's first four pages, two by two, and put that picture above the Markdown."""
    printing = ["--headless", "--no-sandbox", "--no-pdf-header-footer", "--user-data-dir=profile"]
    run("chromium", *printing, f"--print-to-pdf={name}.pdf", f"{name}.html")
    run("pdftoppm", "-png", "-r", "90", "-l", "4", f"{name}.pdf", name)
    pages = [ImageOps.expand(Image.open(p), 3, "silver") for p in sorted(Path().glob(f"{name}-*"))]
    width, height = pages[0].size
    sheet = Image.new("RGB", (2 * width, (len(pages) + 1) // 2 * height), "silver")
    for k, each in enumerate(pages):
        sheet.paste(each, (k % 2 * width, k // 2 * height))
    sheet.quantize(method=Image.Quantize.FASTOCTREE).save(HERE / f"{name}.png", optimize=True)
    text = Path(f"{name}.md").read_text(encoding="utf-8")
    preface = PREFACE.format(what=what, page=f"../{page}", name=name)
    (HERE / f"{name}.md").write_text(preface + text, encoding="utf-8")


def study() -> None:
    page = "planning-a-trial.md"
    result = carsurv.simulate(from_manual(page, "trial/study.yaml"))
    for ending in FORMATS:
        result.report(f"study.{ending}")
    publish("study", "a study's report", f"{page}#2-check-it-and-run-it")


def size() -> None:
    page = "earlier-trial.md"
    load_gbsg2().to_csv("gbsg2.csv", index=False)
    study = from_manual(page, "next.yaml")
    search = SizeQuestion.checked(power=0.9, report="size.html").search_in(load_study_file(study))
    search.run(lambda: None)
    section = protocol_section(search, performance(search, lambda total: None))
    for ending in FORMATS:
        write_document(section, Path(f"size.{ending}"))
    publish("size", "a protocol's sample size section", page)


def trial() -> None:
    page = "analysis-plans.md"
    run("Rscript", "-e", 'write.csv(survival::colon, "colon.csv", row.names = FALSE)')
    result = carsurv.analyze("colon.csv", plan=from_manual(page, "colon.yaml"))
    for ending in FORMATS:
        result.report(f"trial.{ending}")
    publish("trial", "a real trial's report", page)


def adam() -> None:
    page, folder = "final-report.md", "docs/examples/adam"
    shutil.copytree(HERE / "adam", folder)
    result = carsurv.analyze(f"{folder}/adtte.csv", plan=from_manual(page, "abc.yaml"))
    for ending in FORMATS:
        result.report(f"adam.{ending}")
    publish("adam", "a simulated trial's final report", page)


def own_study() -> None:
    shutil.copy(HERE.parent.parent / "config/config.yaml", ".")
    run(
        sys.executable,
        "-m",
        "carsurv",
        "run",
        from_manual("your-own-study.md", "config/case7.yaml"),
    )
    for name in ("factorial", "journal"):
        shutil.copy(f"figures/{name}.png", HERE)


def rules() -> None:
    """The paper's study, with estimates and balance, uses every rule."""
    root = HERE.parent.parent
    paper = yaml.safe_load((root / "config/config.yaml").read_text(encoding="utf-8"))
    paper["studies"]["power"] |= {"estimates": True, "balance": True}
    Path("paper.yaml").write_text(yaml.safe_dump(paper, sort_keys=False), encoding="utf-8")
    flags = "--snakefile", root / "Snakefile", "--config", "study=paper.yaml", "--rulegraph", "dot"
    graph = subprocess.check_output([sys.executable, "-m", "snakemake", *flags], text=True)
    without_all = re.sub(r"(?m)^\t(0\[.*|\d+ -> 0)\n", "", graph)
    picture = subprocess.check_output(["dot", "-Tsvg"], input=without_all, text=True)
    (HERE.parent / "rules.svg").write_text(picture, encoding="utf-8")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        study()
        size()
        trial()
        adam()
        own_study()
        rules()
