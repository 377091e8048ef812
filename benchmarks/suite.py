"""Real systems in ../shared/forecasting, scored out of sample against a Bayesian VAR."""

import importlib.util
import json
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "shared" / "forecasting"
if not FOLDER.exists():
    print("Skipped: there is no ../shared/forecasting, whose data cannot be shipped.")
    sys.exit()

_spec = importlib.util.spec_from_file_location("score", FOLDER / "score.py")
scoring = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(scoring)
SYSTEMS = json.loads((FOLDER / "suite.json").read_text())
