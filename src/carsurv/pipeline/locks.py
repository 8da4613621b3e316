"""One run at a time in a folder.

Snakemake's own lock is not used: it outlives a killed run, and releasing it removes the locks of
every other workflow in the folder.
"""

import atexit
from pathlib import Path

from filelock import FileLock, Timeout

from carsurv.common.errors import InputError
from carsurv.pipeline.layout import STATE

_LOCK = STATE / "running"


def lock_folder() -> None:
    """Hold a lock until this process ends; however it ends, if the file system has locks."""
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
