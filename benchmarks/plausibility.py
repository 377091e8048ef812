"""How many of 20,000 awkward series get an absurd forecast from `auto`. An argument sets the count.

`tests/awkward.py` makes the series, and says what is absurd.
"""

import sys
import warnings
from collections import defaultdict

from tests.awkward import composed, faults

from . import common

warnings.simplefilter("ignore")
count, seeds = int(sys.argv[1]) if sys.argv[1:] else 20_000, defaultdict(list)
for seed in range(count):
    try:
        found = faults(*composed(seed)[:2])
    except (ValueError, ArithmeticError, LookupError) as error:
        found = [repr(error)]
    for fault in found or ["none"]:
        seeds[fault].append(seed)
common.header("fault", "series", "first seeds")
for fault, own in seeds.items():
    common.row(fault, len(own), ", ".join(map(str, own[:8])))
