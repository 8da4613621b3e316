import json

import jsonschema
import pytest
import yaml
from support import ROOT

from carsurv import InputError
from carsurv.simulation.study.loading import load_study_file
from carsurv.simulation.study.model import StudyFile
from carsurv.simulation.study.schema import schema_text

GOOD = """\
seed: 1
cases:
  a:
    covariates:
      z: categorical([0.5, 0.5])
      x: normal(0, 1)
    event_time: exponential(rate=exp(theta*treated))
    strata: [z]
designs:
  d: {method: permuted_block, block_size: 4}
studies:
  s:
    cases: [a]
    designs: [d]
    n: 100
    theta: 0.5
    tests: [logrank, score_robust]
"""
SHIPPED = [*(ROOT / "config").rglob("*.yaml"), *(ROOT / "src/carsurv/cli/templates").iterdir()]


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("strata:", "stratta:", 8, "did you mean 'strata'"),
        ("n: 100", "n: 100\n    n: 200", 16, "also on line 15"),
        ("[logrank,", "[logrnak,", 17, "did you mean 'logrank'"),
        ("cases: [a]", "cases: [b]", 13, "unknown case 'b'"),
        ("theta*", "thetta*", 7, "did you mean 'theta'"),
        ("0.5, 0.5", "0.5, 0.4", 5, "sum of probabilities must be 1"),
        ("block_size: 4", "block_size: 4, allocation: 2/3", 10, "multiple of 3"),
        ("strata: [z]", "strata: [x]", 8, "is continuous"),
        ("rate=exp(theta*treated)", "rate=3 + x + theta*treated", 7, "rate must not be negative"),
        ("exp(theta*treated)", "1", 16, "never uses `theta`"),
        ("n: 100", "n: 100\n    omit: {d: [wald_model]}", 16, "unknown test of this study"),
        ("n: 100", "n: 100\n    omit: {e: [logrank]}", 16, "unknown design of this study"),
        ("strata: [z]", "censoring_time: no", 8, "leave the key out"),
        ("strata: [z]", "strata: [quantile_group(x, 4)]", 8, "put the whole item in quotes"),
        ("  s:", "  ../s:", 12, "its folder's"),
        ("seed: 1", "seed: !!python/object/apply:os.getcwd []", 1, "is not allowed"),
        ("n: 100", "n: 1e9", 15, "less than or equal to 1000000"),
        ("n: 100", "n: {from: 4, to: 1000000, step: 1}", 15, "the limit is"),
        (
            "n: 100\n    theta: 0.5",
            "n: {from: 4, to: 1000, step: 1}\n    theta: {from: 0, to: 1, step: 0.001}",
            12,
            "cells; the limit",
        ),
        ("seed: 1", "seed: " + "[" * 50 + "]" * 50, 1, "levels of nesting"),
        ("seed: 1", "include: study.yaml", 1, "includes itself"),
        ("    n: 100", "\tn: 100", 15, "not tabs"),
    ],
)
def test_a_mistake_names_its_file_line_and_cause(write_study, old, new, line, message):
    path = write_study(GOOD.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_study_file(path)
    assert f"{path}, line {line}:" in str(caught.value) and message in str(caught.value)


def test_size_and_alias_limits(write_study):
    bomb = "a0: &a0 [1, 1]\n" + "".join(
        f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12)
    )
    for text in (bomb, GOOD + "#" * 1_000_000):
        with pytest.raises(InputError, match="the limit is"):
            load_study_file(write_study(text))


def test_yaml_traps_mean_what_they_say(write_study):
    text = GOOD.replace("0.5\n", "1e-3\n").replace("  a:", "  no:").replace("[a]", "no")
    file = load_study_file(write_study(text.replace("seed: 1", "seed: 010")))
    assert (file.seed, file.studies["s"].theta, list(file.cases)) == (10, (0.001,), ["no"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_line_ends(write_study, tmp_path, encoding):
    text = GOOD + "title: Étude\n"
    (tmp_path / "saved.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_study_file(tmp_path / "saved.yaml") == load_study_file(write_study(text))


def test_bytes_of_no_known_encoding_name_their_line(tmp_path):
    (tmp_path / "saved.yaml").write_bytes("seed: 1\ntitle: 試験、一\n".encode("shift-jis"))
    with pytest.raises(InputError, match=r"saved\.yaml, line 2: .* save the file as UTF-8"):
        load_study_file(tmp_path / "saved.yaml")


def test_include_takes_only_what_is_asked(write_study):
    write_study(GOOD, "base.yaml")
    own = "studies: {t: {cases: a, designs: d, n: 50, tests: logrank}}\n"
    file = load_study_file(
        write_study("include: {file: base.yaml, only: [cases, designs]}\n" + own)
    )
    assert (list(file.studies), file.seed) == (["t"], 0)
    assert list(load_study_file(write_study("include: base.yaml\n" + own)).studies) == ["s", "t"]


@pytest.fixture(scope="module")
def schema():
    jsonschema.Draft202012Validator.check_schema(schema := json.loads(schema_text()))
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_files_load_fit_the_schema_and_round_trip(path, schema):
    file = load_study_file(path)
    assert StudyFile.model_validate(json.loads(json.dumps(file.as_data()))) == file
    schema.validate(yaml.safe_load(path.read_text()))


@pytest.mark.parametrize(
    ("old", "new"),
    [("strata", "stratta"), ("block_size", "p"), ("logrank", "l"), ("n: 100", "n: 1")],
)
def test_the_schema_finds_mistakes(old, new, schema):
    with pytest.raises(jsonschema.ValidationError):
        schema.validate(yaml.safe_load(GOOD.replace(old, new)))


def test_an_allocation_may_be_a_ratio(tmp_path, schema):
    designs = []
    for allocation in ("2:1", "2/3"):
        text = GOOD.replace("block_size: 4", f"allocation: {allocation}")
        (tmp_path / "study.yaml").write_text(text)
        designs.append(load_study_file(tmp_path / "study.yaml").designs["d"])
        data = yaml.safe_load(text.replace(allocation, f'"{allocation}"'))
        schema.validate(data)
    assert designs[0] == designs[1]


def test_the_committed_schema_is_current():
    assert (ROOT / "config" / "study.schema.json").read_text() == schema_text()
