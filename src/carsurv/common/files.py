"""Writing files so that each is whole or absent, whenever the writer dies, and none is lost."""

import os
import stat
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from platformdirs import user_state_path

from carsurv.common.digests import file_checksum
from carsurv.common.errors import InputError, argument, as_path

PARTIAL_SUFFIX = ".partial"
_OWNER_ONLY = 0o600


def checked_path(path: Any, formats: Sequence[str], kind: str) -> Path:
    checked = as_path("path", path)
    if checked.suffix.lower() not in formats:
        raise InputError(f"{path}: a {kind}'s name must end in one of {', '.join(formats)}")
    if checked.is_dir():
        raise InputError(f"{path}: this is a folder")
    return checked


class Permissions(NamedTuple):
    mode: int
    group: int

    @classmethod
    def of(cls, path: Path) -> "Permissions | None":
        try:
            found = path.stat()
        except FileNotFoundError:
            return None
        return cls(stat.S_IMODE(found.st_mode), found.st_gid)

    def give_to(self, path: Path) -> None:
        mode, now = self.mode, Permissions.of(path)
        if now and now.group != self.group:
            try:
                os.chown(path, -1, self.group)
            except PermissionError:  # What was open to one group must not open to another.
                mode &= ~stat.S_IRWXG
        if now and now.mode != mode:
            path.chmod(mode)


def _temporary_for(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds.

    It gets the permissions of any file that it replaces.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary, before = _temporary_for(path), Permissions.of(path)
    try:
        if before:  # Nobody else may read it even while it is written.
            temporary.touch(_OWNER_ONLY)
        yield temporary
        if before:
            before.give_to(temporary)
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_secrets(contents: Mapping[Path, bytes], force: bool) -> None:
    """Write all these files or none of them, for their owner alone to read."""
    with ExitStack() as on_failure:
        temporaries = {}
        for path, data in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            if not (force and os.path.lexists(path)):  # Of two commands at once, only one gets it.
                path.touch(_OWNER_ONLY, exist_ok=False)
                on_failure.callback(path.unlink)
            temporary = temporaries[path] = _temporary_for(path)
            on_failure.callback(temporary.unlink, missing_ok=True)
            temporary.touch(_OWNER_ONLY)
            with temporary.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # Some disks say only now that they are full.
        for path, temporary in temporaries.items():
            temporary.replace(path)
        on_failure.pop_all()


def _record_of(path: Path) -> Path:
    """An empty file that is named for the checksum, and so tells nothing of the contents."""
    return user_state_path("carsurv") / "written" / file_checksum(path)


def require_replaceable(path: Path, force: bool) -> None:
    """Refuse a file that is there, unless it is empty or just as carsurv wrote it."""
    if force or not path.exists():
        return
    if not path.is_file() or (path.stat().st_size and not os.access(_record_of(path), os.F_OK)):
        raise InputError(
            f"{path} exists, and carsurv has no record of writing it as it stands; choose another "
            f"name, or replace it with {argument('force', True)}"
        )


@contextmanager
def saving(path: Path, force: bool) -> Iterator[None]:
    """Around the writing of a file that a user named, so that a later command may replace it."""
    require_replaceable(path, force)
    yield
    with suppress(OSError):  # With no record, the next command only asks for `force`.
        record = _record_of(path)
        record.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        record.touch()
