"""One run at a time in a folder.

Snakemake's own lock is not used: it outlives a killed run, and releasing it removes the locks of
every other workflow in the folder.
"""

import atexit
import errno
import fcntl
import os
from pathlib import Path

from carsurv.common.errors import InputError
from carsurv.pipeline.layout import STATE


def _in_use(advice: str) -> InputError:
    return InputError(f"another run is using {Path.cwd()}; {advice}")


def _lock_by_existence(path: Path) -> None:
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        raise _in_use(f"wait for it or, if it was killed, delete {path}") from None
    atexit.register(path.absolute().unlink, missing_ok=True)


def lock_folder() -> None:
    """Hold a lock until this process ends; however it ends, if the file system has locks."""
    STATE.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(STATE / "lock", os.O_CREAT | os.O_WRONLY, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _in_use("wait for it, stop it, or use another folder") from None
        _lock_by_existence(STATE / "running")
