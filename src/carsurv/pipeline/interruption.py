"""Ctrl-C, which Snakemake would report as a failure of every job under way."""

import logging
import signal
import threading
from typing import Any

STATUS = 130
MESSAGE = "Stopped. The finished jobs are kept: run the same command to go on."
happened = threading.Event()


def _interrupt(*_: Any) -> None:
    happened.set()
    logging.disable()
    raise KeyboardInterrupt


def listen() -> None:
    """From now on Ctrl-C is noted and silences Snakemake's log, unless it was to be ignored."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if in_main_thread and signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _interrupt)
