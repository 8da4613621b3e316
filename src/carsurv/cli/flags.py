"""The commands' flags, made from their settings' own declarations."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from copy import copy
from inspect import Parameter, Signature, signature
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand

from carsurv.analysis.design import design_settings
from carsurv.cli.arguments import PLUGIN_HELP, option, split
from carsurv.common.errors import InputError, argument_name, flag_name, listing
from carsurv.common.settings import Arguments, FileName, Flag, setting, type_parts
from carsurv.common.text import joined
from carsurv.data.cells import CommaList
from carsurv.data.yaml_file import parse_yaml
from carsurv.plugins.loading import load_plugins
from carsurv.randomization.design import Design
from carsurv.randomization.registry import DESIGNS

Fields = dict[str, FieldInfo]
_SHARES = {"allocation", "ratio"}
_METAVARS = {tuple: "A,B", bool: "NO", int: "N", float: "X", Literal: "NAME"}


class CommandSettings(Arguments):
    """Those that only a command has."""

    plan: FileName = setting(None, "A YAML file of these settings, which flags override.")
    plugin: Annotated[Any, Flag("FILE.py", "repeated")] = setting((), PLUGIN_HELP)
    force: bool = setting(
        False, "Replace a file that carsurv did not write, or that has been edited."
    )
    as_json: bool = setting(False, "Print JSON and nothing else.")


def command_fields(*keys: str) -> Fields:
    return {key: CommandSettings.model_fields["as_json" if key == "json" else key] for key in keys}


def design_fields(is_offered: Callable[[type[Design]], bool] = lambda _: True) -> Fields:
    """The settings of our own designs. One that only some of them have names those."""
    designs = {name: d for name, d in DESIGNS.items() if not d.is_plugin and is_offered(d)}
    fields: Fields = {}
    for key, field in chain(*(design.model_fields.items() for design in designs.values())):
        if key not in ("method", "label", *fields):
            owners = [name for name, design in designs.items() if key in design.model_fields]
            fields[key] = copy(field)
            if len(owners) < len(designs):
                fields[key].description = f"For {joined(owners)}. {field.description}"
    return fields


DESIGN_FIELDS = design_fields()


def design_of(flags: Mapping[str, Any], planned: Any) -> dict[str, Any]:
    """`--design` takes the place of the plan's design. A flag for a setting alone changes it."""
    stated = design_settings(flags.get("design", planned))
    method, settings = stated.get("method"), {k: flags[k] for k in DESIGN_FIELDS if flags.get(k)}
    if "ratio" in settings:
        settings["ratio"] = ":".join(settings["ratio"])
    for key in settings:
        if key in stated and "design" in flags:
            raise InputError(f"{argument_name(key)}: --design gives {key} already")
        if str(method) in DESIGNS and key not in (known := DESIGNS[str(method)].model_fields):
            others = listing(argument_name(field) for field in DESIGN_FIELDS if field in known)
            raise InputError(f"{argument_name(key)}: {method} has no such setting, only {others}")
    replaced = _SHARES if settings.keys() & _SHARES and "design" not in flags else set()
    return {key: value for key, value in stated.items() if key not in replaced} | settings


def _kind(field: FieldInfo) -> Any:
    """The outermost of its types that a flag tells apart."""
    kinds = (get_origin(part) or part for part in type_parts(field))
    return next((kind for kind in kinds if kind in [*_METAVARS]), str)


def _parameter(key: str, field: FieldInfo, group: str) -> Parameter:
    flag = Flag.of(field) or Flag(_METAVARS.get(_kind(field), "TEXT"))
    is_repeated = flag.form in ("names", "repeated") or (
        flag.form == "text" and _kind(field) is tuple
    )
    kind: Any = bool if field.default is False else list[str] | None if is_repeated else str | None
    text = re.sub(r"`(\w+)`", lambda key: flag_name(key[1]), str(field.description))
    about = option(text, None if kind is bool else flag.metavar, flag_name(key), group=group)
    default = Parameter.empty if field.is_required() else False if kind is bool else None
    return Parameter(
        key, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, about]
    )


def _value(key: str, field: FieldInfo, given: Any) -> Any:
    form = (Flag.of(field) or Flag("")).form
    if form == "names":
        return [*map(CommaList, given)]
    if form == "yaml":
        return parse_yaml(given, Path(f"--{key}"), key).data
    return split(given) if form == "text" and isinstance(given, list) else given


class _GroupedCommand(TyperCommand):
    """Typer groups flags only in its boxed help, which leaves too little width for their text."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        first = next(
            filter(None, (getattr(parameter, "rich_help_panel", None) for parameter in self.params))
        )
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                groups[getattr(parameter, "rich_help_panel", None) or first].append(record)
        for name, records in groups.items():
            with formatter.section(name):
                formatter.write_dl(records)


def as_command(groups: Mapping[str, Fields]) -> Callable[[Callable[..., None]], Any]:
    """For a function that ends in `**given`, which gets the flags that were given.

    A field stands in the first of the `groups` that has it.
    """
    flags: dict[str, tuple[FieldInfo, str]] = {}
    for group, fields in groups.items():
        flags |= {key: (field, group) for key, field in fields.items() if key not in flags}

    def make(function: Callable[..., None]) -> Any:
        def command(**values: Any) -> None:
            given = {key: value for key, value in values.items() if value not in (None, [], False)}
            function(**given | {k: _value(k, flags[k][0], given[k]) for k in given if k in flags})

        *own, _ = signature(function).parameters.values()
        parameters = [*own, *(_parameter(key, *flag) for key, flag in flags.items())]
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        app = typer.Typer(add_completion=False, rich_markup_mode=None)
        app.command(cls=_GroupedCommand)(command)
        return app

    return make


def load_given_plugins(given: dict[str, Any]) -> None:
    load_plugins([*map(Path, given.pop("plugin", []))])


def show(result: Any, given: dict[str, Any]) -> None:
    print(json.dumps(result.to_dict(), indent=2) if "json" in given else result)
