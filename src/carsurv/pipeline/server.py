"""The process that loads the libraries once, and forks a worker for each job.

Loading them takes longer than most jobs of a small study. Snakemake's own process has threads, and
so is not safe to fork. multiprocessing's fork server would load Snakemake again in each worker.
"""

import atexit
import json
import multiprocessing
import os
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from carsurv.pipeline import worker

# Each job has one core.
_ONE_THREAD = {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL", "NUMEXPR")}
_STARTING = threading.Lock()
_requests: socket.socket | None = None


def start(is_for_many: bool) -> socket.socket:
    """Start this process's server, unless it has one. It ends when this process does."""
    global _requests
    with _STARTING:
        if _requests is None:
            _requests, theirs = socket.socketpair()
            # With -P, no file in the user's folder can stand in for a module.
            command = [sys.executable, "-P", "-m", __name__, json.dumps(is_for_many)]
            silent, variables = subprocess.DEVNULL, os.environ | _ONE_THREAD
            with theirs:
                process = subprocess.Popen(
                    command, stdin=theirs.fileno(), stdout=silent, stderr=silent, env=variables
                )
            atexit.register(process.wait)
            atexit.register(process.kill)
        return _requests


def run_job(step: str, log: str, call: str) -> int:
    """Wait for a worker, and give its exit status. It writes to this process's output."""
    ours, theirs = Pipe()
    try:
        with ours:
            with theirs:
                socket.send_fds(start(is_for_many=False), [b"."], [theirs.fileno(), 1, 2])
            ours.send((Path.cwd(), step, log, call))
            return ours.recv()
    except (EOFError, ConnectionError):
        raise OSError("the process that starts the jobs was killed") from None


def _work(server: int, job: Connection, outputs: list[int]) -> None:
    for usual, given in enumerate(outputs, 1):
        os.dup2(given, usual)
    folder, *call = job.recv()
    os.chdir(folder)
    worker.main(server, *call)


def _serve(requests: socket.socket) -> None:
    running: dict[Any, tuple[BaseProcess, Connection]] = {}
    while True:
        for ready in wait([requests, *running]):
            if ready in running:
                process, job = running.pop(ready)
                process.join()
                with job, suppress(ConnectionError):
                    job.send(process.exitcode)
                continue
            if not (given := socket.recv_fds(requests, 1, 3)[1]):
                return
            job, outputs = Connection(given[0]), given[1:]
            forks = multiprocessing.get_context("fork")
            process = forks.Process(target=_work, args=(os.getpid(), job, outputs))
            process.start()
            running[process.sentinel] = process, job
            for each in outputs:
                os.close(each)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):  # Ctrl-C reaches the workers too, and Python waits for them.
        # Elsewhere the system's own libraries may not survive a fork.
        if json.loads(sys.argv[1]) and sys.platform == "linux":
            worker.load_libraries()
        _serve(socket.socket(fileno=os.dup(0)))
        os._exit(0)  # The run is gone, and its workers must not be waited for.
