"""Real systems in ../shared/forecasting, scored out of sample against a Bayesian VAR."""

import json

from . import common

scoring = common.shared_module("forecasting/score.py")
SYSTEMS = json.loads((scoring.HERE / "suite.json").read_text())
