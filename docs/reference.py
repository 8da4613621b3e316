"""Fill the reference's tables from the settings' own descriptions.

    python docs/reference.py

A table stands between a comment that says what it is of, and `<!-- end -->`.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo
from typer.core import TyperGroup
from typer.main import get_command

from carsurv.cli.main import app, command_named
from carsurv.simulation.cases.case import Case
from carsurv.simulation.cases.population import Population
from carsurv.simulation.study.model import FigureSettings, Study, StudyFile, StudyHypothesis

PAGES = sorted(Path(__file__).parent.glob("*.md"))
_TABLE = re.compile(r"(<!-- (commands|keys of [^>]*) -->\n).*?(?=<!-- end -->)", re.DOTALL)
_MODELS: Any = Case, FigureSettings, Population, Study, StudyFile, StudyHypothesis
# An option is described under the first of these that has it.
_ORDER = "init check run size replay export analyze forecast schedule allocate audit"


def _meaning(field: FieldInfo) -> str:
    if field.is_required():
        return f"Required. {field.description}"
    default = field.default
    default = default[0] if isinstance(default, tuple) and len(default) == 1 else default
    is_shown = isinstance(default, str | int | float) and not isinstance(default, bool)
    text = f"{default:,g}" if isinstance(default, int | float) else f"`{default}`"
    return f"{field.description}" + (f" The default is {text}." if is_shown else "")


def _keys(request: str) -> Iterator[str]:
    """For a request such as `keys of Study, but not title` or `keys of Study, only n`."""
    name, _, choice = request.removeprefix("keys of ").partition(", ")
    fields = next(model for model in _MODELS if model.__name__ == name).model_fields
    yield from ("| Key | Meaning |", "|---|---|")
    for key, field in fields.items():
        if (key in choice.split()) == choice.startswith("only"):
            assert field.description, f"{name}.{key} has no description"
            yield f"| `{key}` | {_meaning(field)} |"


def _commands() -> Iterator[str]:
    group, seen = get_command(app), dict[tuple[str, str], str]()
    assert isinstance(group, TyperGroup) and set(group.commands) == set(_ORDER.split())
    for name in _ORDER.split():
        command: Any = group.commands[name] if name == "run" else command_named(name)
        rows, shared = [], dict[str, list[str]]()
        for option in command.params:
            flag = option.opts[0] if option.opts[0].startswith("-") else option.metavar
            if (first := seen.setdefault((flag, option.help), name)) != name:
                shared.setdefault(first, []).append(f"`{flag}`")
                continue
            usage = f"{flag} {option.metavar}" if option.metavar not in (None, flag) else flag
            text = re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", option.help).replace("<", r"\<")
            rows.append(f"| `{usage}` | {'Required. ' * option.required}{text} |")
        rows += (f"| {', '.join(flags)} | As for [{a}](#{a}). |" for a, flags in shared.items())
        yield from (f"## {name}", "", f"| `carsurv {name}` | {group.commands[name].help} |")
        yield from ("|---|---|", *rows, "")


def filled(page: str) -> str:
    def table(match: re.Match[str]) -> str:
        lines = _commands() if match[2] == "commands" else _keys(match[2])
        return match[1] + "".join(f"{line}\n" for line in lines)

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text(encoding="utf-8")), encoding="utf-8")
