"""A run's folder: where its files lie, its lock, and the list of the files that carsurv wrote.

Dates cannot tell a truncated file, or one that a spreadsheet saved again, from a good one. So each
job adds a line to `CHECKSUMS` for each of its files, with the digest of the job's settings.
"""

import atexit
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from carsurv.common.digests import file_checksum
from carsurv.common.errors import InputError
from carsurv.common.files import PARTIAL_SUFFIX, replacing, write_text
from carsurv.numerics.cache_folder import SPARE_VARIABLE

RESULTS, FIGURES, LOGS = Path("results"), Path("figures"), Path("logs")
REPLICATES = RESULTS / "replicates"
CHECKSUMS = REPLICATES / "checksums.txt"
STATE = Path(".snakemake", "carsurv")
JOBS, COPIES = STATE / "jobs", STATE / "altered"
TRACEBACKS = "tracebacks.txt"
"""Beside a study's summary, if a plug-in failed in some of its replicates."""
ABSENT = "absent"
_LOCK = STATE / "running"

# `carsurv run` passes these outside --config, which would read a path as YAML.
STUDY_VARIABLE, REPLACE_VARIABLE = "CARSURV_STUDY", "CARSURV_REPLACE"


def simulation_settings(study: str, key: str) -> Path:
    return JOBS / "simulate" / study / f"{key}.json"


def offer_room_for_kernels() -> None:
    """For those that the usual cache lacks and cannot take."""
    os.environ[SPARE_VARIABLE] = str((STATE / "kernels").resolve())


def lock_folder() -> None:
    """Hold a lock until this process ends; however it ends, if the file system has locks.

    Snakemake's own lock outlives a killed run, and `--unlock` removes those of other workflows too.
    """
    lock = FileLock(_LOCK.absolute(), blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"another run is using {Path.cwd()}; wait for it, stop it, or use another folder. "
            f"If it was killed, delete {_LOCK}"
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot lock {Path.cwd()}: {error.strerror}; use another folder"
        ) from None
    atexit.register(lock.release)


class Written(NamedTuple):
    """A file as a job left it."""

    checksum: str
    settings_digest: str


def checksum(path: Path) -> str:
    """An empty file counts as absent, since Snakemake leaves one for every log."""
    return file_checksum(path) if path.exists() and path.stat().st_size else ABSENT


def _lines(written: dict[Path, Written]) -> str:
    return "".join(f"{' '.join(written[path])} {path}\n" for path in sorted(written))


def add_checksums(paths: Iterable[Path], settings_digest: str) -> None:
    """Jobs append without a lock. If a line is lost, its file is only made again."""
    written = {path: Written(checksum(path), settings_digest) for path in paths}
    CHECKSUMS.parent.mkdir(parents=True, exist_ok=True)
    with CHECKSUMS.open("ab") as file:
        file.write(_lines(written).encode())


def read_checksums() -> dict[Path, Written]:
    """The last line of each file."""
    text = CHECKSUMS.read_text("utf-8", "replace") if CHECKSUMS.is_file() else ""
    lines = (line.split(" ", 2) for line in text.splitlines())
    return {Path(fields[2]): Written(*fields[:2]) for fields in lines if len(fields) == 3}


def tidy_folder() -> None:
    """Remove the files that a killed run left half written, and the lines that others replaced."""
    for folder in (RESULTS, FIGURES, STATE):
        for partial_file in folder.rglob("." + "[0-9a-f]" * 32 + PARTIAL_SUFFIX):
            partial_file.unlink()
    if CHECKSUMS.is_file():
        write_text(CHECKSUMS, _lines(read_checksums()))


def copy_aside(path: Path) -> Path:
    """Copy a file that a run would replace, and give the copy. No earlier copy is replaced."""
    names = (f"{path.stem}-{k}{path.suffix}" if k > 1 else path.name for k in count(1))
    places, same = (COPIES / path.with_name(name) for name in names), checksum(path)
    copy = next(place for place in places if checksum(place) in (ABSENT, same))
    if checksum(copy) == ABSENT:
        with replacing(copy) as temporary:
            temporary.touch(0o600)
            shutil.copyfile(path, temporary)
            shutil.copymode(path, temporary)
    return copy


def date_before(paths: Iterable[Path], moment: float) -> None:
    """Snakemake never remakes a file that is dated in the future, and refuses one as an input."""
    for path in paths:
        with suppress(OSError):
            if path.stat().st_mtime >= moment:
                os.utime(path, (moment - 2, moment - 2))  # Some file systems count in twos.
