"""Time whole new processes beside statsmodels', first with an empty cache and then again."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from . import common

ROUNDS = 3


def compare(label, theirs, ours):
    """Print a row of best times and ratios. The programs are arguments for Python."""
    times = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"JAXVARMA_CACHE": folder}
            environment.pop("PYTHONDONTWRITEBYTECODE", None)
            run = partial(subprocess.run, env=environment, check=True, capture_output=True)
            commands = ([sys.executable, *program] for program in (theirs, ours, ours))
            times.append([common.timed(partial(run, command))[0] for command in commands])
    peer, first, again = map(min, zip(*times, strict=True))
    common.row(label, peer, first / peer, again / peer)


def header():
    common.header("process", "statsmodels, s", "ours over that: empty cache", "again")
