"""The processor time of whole new processes beside a peer's, with an empty cache and again."""

import os
import resource
import subprocess
import sys
import tempfile
from functools import partial

from . import common

ROUNDS = int(os.environ.get("ROUNDS", "3"))


def _processor_seconds(run):
    """Unlike the time on the clock, this does not count the wait for a busy machine's cores."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def compare(label, theirs, ours):
    """Print a row of best times and ratios. The programs are arguments for Python."""
    times = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"JAXVARMA_CACHE": folder}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
            run = partial(subprocess.run, env=environment, check=True, capture_output=True)
            commands = ([sys.executable, *program] for program in (theirs, ours, ours))
            times.append([_processor_seconds(partial(run, command)) for command in commands])
    peer, first, again = map(min, zip(*times, strict=True))
    common.row(label, peer, first / peer, again / peer)


def header():
    common.header("process", "peer, s", "ours over that: empty cache", "again")
