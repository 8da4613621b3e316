"""Commands whose flags stand in a table, by group."""

from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from carsurv.cli.arguments import option, split
from carsurv.reading.cells import Listed


class FlagKind(NamedTuple):
    annotation: Any
    read: Callable[[Any], Any] = lambda given: given


TEXT, SWITCH, NEEDED = FlagKind(str | None), FlagKind(bool), FlagKind(str)
FILE, FILES, TEXTS = FlagKind(Path | None), FlagKind(list[Path] | None), FlagKind(list[str] | None)
LIST = FlagKind(list[str] | None, split)
NAMES = FlagKind(list[str] | None, lambda texts: [Listed(text) for text in texts])
"""A list whose items may hold commas, which only the trial's file can tell."""


class Flag(NamedTuple):
    key: str
    metavar: str
    help: str
    kind: FlagKind = TEXT


Groups = Mapping[str, Sequence[Flag]]
Command = TypeVar("Command", bound=Callable[..., None])


def _parameter(group: str, flag: Flag) -> Parameter:
    about = option(flag.help, flag.metavar or None, f"--{flag.key.replace('_', '-')}", group=group)
    default = Parameter.empty if flag.kind is NEEDED else False if flag.kind is SWITCH else None
    annotation = Annotated[flag.kind.annotation, about]  # type: ignore[name-defined]
    return Parameter(flag.key, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def with_flags(groups: Groups) -> Callable[[Command], Command]:
    """For a command that ends in `**flags`. Typer finds a command's flags in its signature."""

    def add(command: Command) -> Command:
        *own, _ = signature(command).parameters.values()
        flags = [_parameter(group, flag) for group, its in groups.items() for flag in its]
        command.__signature__ = Signature([*own, *flags])  # type: ignore[attr-defined]
        return command

    return add


def given_of(groups: Groups, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The values of those that were given."""
    kinds = {flag.key: flag.kind for group in groups.values() for flag in group}
    return {k: kinds[k].read(each) for k, each in flags.items() if each not in (None, [], False)}
