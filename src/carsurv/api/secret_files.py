"""The files that would reveal a real trial's arms: its seed, its list and its audit."""

import os
import secrets
import shlex
import stat
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from carsurv.common.errors import InputError, argument, argument_mistake, argument_name, as_path
from carsurv.common.files import checked_path, write_secrets
from carsurv.common.settings import Arguments, FileName, Flag, parse_whole, setting
from carsurv.common.text import joined
from carsurv.data.yaml_file import parse_yaml, read_small_text

NOT_CONCEALED = (
    "This does not conceal the allocation: whoever has the seed can work out every arm. Keep the "
    "seed and this result from all who enrol patients."
)
# A few known arms tell whether a seed is the right one, so nine digits take minutes to try.
_FEWEST_DIGITS, _NEW_BITS = 20, 128


class SeedSettings(Arguments):
    """`find_secret` checks the seed, since no message may quote it."""

    seed_file: FileName = setting(
        None, "Holds the seed, or is a list's record. For a new trial, a missing file is made."
    )
    seed: Annotated[Any, Flag("S")] = setting(
        None, "Or the seed itself, of 20 digits or more. Other users can see a command line."
    )
    weak_seed: bool = setting(False, "Accept a shorter seed, since the trial has begun with it.")


class Secret(NamedTuple):
    seed: int
    new_file: dict[Path, bytes]
    """The seed's file, if it is still to be written."""
    warnings: list[str]


def _checked_seed(value: Any, is_weak: bool, place: str) -> int:
    """No message quotes the value, which may be the seed but for one slip."""
    try:
        seed = parse_whole(value)
    except ValueError:
        seed = -1
    if seed < 0 or not (is_weak or str(value).strip().isdigit()):
        raise InputError(f"{place}: expected a seed of up to 200 digits, and nothing else")
    if len(str(seed)) < _FEWEST_DIGITS and not is_weak:
        raise InputError(
            f"{place}: a seed of under {_FEWEST_DIGITS} digits can be worked out from a few "
            f"patients' arms. For a new trial, have one made with {argument('seed_file')}. If the "
            f"trial has begun with this one, add {argument('weak_seed', True)}"
        )
    return seed


def _stored_secret(path: Path, is_weak: bool) -> Secret:
    text = read_small_text(path, "seed").strip()
    value = parse_yaml(text, path, "seed").data.get("seed") if ":" in text else text
    seed, warnings = _checked_seed(value, is_weak, str(path)), []
    if os.name == "posix" and path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
        warnings.append(f"Others can read the seed. Run: chmod 600 {shlex.quote(str(path))}")
    return Secret(seed, {}, warnings)


def find_secret(given: SeedSettings, has_begun: bool) -> Secret:
    """The seed that is given or stored, or else a new one. Nothing is written yet."""
    seed, seed_file, is_weak = given.seed, given.seed_file, given.weak_seed
    if seed is not None and seed_file is not None:
        raise InputError(f"give either {argument('seed')} or {argument('seed_file')}")
    if seed is not None:
        return Secret(_checked_seed(seed, is_weak, argument_name("seed")), {}, [])
    path = None if seed_file is None else as_path("seed_file", seed_file)
    if path and os.path.lexists(path):
        return _stored_secret(path, is_weak)
    if path and has_begun:
        cause = f"there is no {path}; a new seed is made only for a trial that has not begun"
        raise argument_mistake(cause, "seed_file")
    new = secrets.randbits(_NEW_BITS)
    return Secret(new, {path: f"{new}\n".encode()} if path else {}, [])


def table_path(path: Any, kind: str) -> Path:
    return checked_path(path, (".csv", ".xlsx"), kind)


def require_new(path: Path, force: bool) -> None:
    """Even a file that carsurv wrote may be in use, so it is never replaced unforced."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder")
    if os.path.lexists(path) and not force:
        advice = f"choose another name, or replace it with {argument('force', True)}"
        raise InputError(f"{path} exists already, and may be in use; {advice}")


def save(contents: Mapping[Path, bytes], force: bool = False) -> None:
    """Write all of them or none."""
    try:
        write_secrets(contents, force)
    except OSError as error:
        raise InputError(
            f"could not write {joined(map(str, contents))}: {error.strerror}"
        ) from None
