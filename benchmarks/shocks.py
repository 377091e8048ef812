"""Structural shocks: Uhlig's sign restrictions beside tsecon, and the coverage of an instrument."""

import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import jaxvarma as jv
from benchmarks.common import header, row

UHLIG = Path(__file__).parents[2] / "shared" / "reference" / "data" / "uhlig.csv"
SIGNS = {"rate": 1, "deflator": -1, "commodities": -1, "nonborrowed": -1}
SAMPLES, ROWS, STEPS = 1000, 400, [0, 1, 4, 8, 20]
IMPACT = np.array([[1.0, 0.5, -0.3], [-0.4, 1.0, 0.2], [0.6, -0.2, 1.0]])
PHI = np.array([[0.7, 0.1, 0.0], [-0.2, 0.5, 0.1], [0.1, 0.0, 0.6]])
WANDERING = np.array([[0.7, 0.1, 0.0], [-0.2, 0.5, 0.1], [0.0, 0.0, 1.0]])


def processor_time(function):
    """The least of five warm calls, summed over all threads."""
    times = []
    for _ in range(6):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times[1:])


def signs():
    """From the table to the quantiles of 61 steps, the fit included."""
    import tsecon

    y = jv.read_series(UHLIG)
    restrictions = [
        (list(y).index(name), 0, step, "+" if sign > 0 else "-")
        for name, sign in SIGNS.items()
        for step in range(6)
    ]

    def ours(draws):
        identify = {"signs": SIGNS, "steps": 5, "draws": draws}
        return jv.fit(y, (12, 0), stationary=False).impulse_response(60, identify=identify)

    def theirs(draws):
        return tsecon.sign_restricted_svar(y.to_numpy(), restrictions, 12, 60, draws)

    header("Accepted draws", "jaxvarma, s", "tsecon, s", "Ratio")
    for asked in (500, 2000):
        kept = theirs(asked)["diagnostics"]["accepted"]
        own = processor_time(lambda kept=kept: ours(kept))
        other = processor_time(lambda asked=asked: theirs(asked))
        row(kept, own, other, other / own)


def coverage(name, phi, noise=1.0, share=1.0, df=np.inf):
    """The instrument is the shock plus `noise`, and is zero outside a `share` of the rows."""
    truth = np.stack([np.linalg.matrix_power(phi, step) @ IMPACT[:, 0] for step in STEPS])
    hits, strengths = [], []
    for seed in range(SAMPLES):
        rng = np.random.default_rng(seed)
        shocks = rng.standard_t(min(df, 1e9), (ROWS, 3))
        y = shocks @ IMPACT.T
        for t in range(1, ROWS):
            y[t] += phi @ y[t - 1]
        z = (shocks[:, 0] + noise * rng.normal(size=ROWS)) * (rng.random(ROWS) < share)
        fit, identify = jv.fit(y, (2, 0), stationary=False), {"instrument": z, "series": 0}
        found = fit.impulse_response(max(STEPS), level=0.9, identify=identify)
        is_inside = (found.lower[STEPS, :, 0] <= truth) & (truth <= found.upper[STEPS, :, 0])
        hits.append(np.where(found.stderr[STEPS, :, 0] > 0, is_inside, np.nan))
        strengths.append(found.first_stage)
    shares = (f"{own:.1%}" for own in np.nanmean(hits, axis=(0, 2)))
    row(name, float(np.median(strengths)), *shares)


if UHLIG.exists() and find_spec("tsecon"):
    signs()
    print()
header("Case", "Median F", *(f"Step {step}" for step in STEPS))
coverage("A strong instrument", PHI)
coverage("A modest one", PHI, noise=3.5)
coverage("Zero in nine rows of ten", PHI, noise=0.5, share=0.1)
coverage("Shocks t with 5 degrees of freedom", PHI, df=5)
coverage("An inverse root of 0.95", WANDERING - np.diag([0, 0, 0.05]))
coverage("A unit root", WANDERING)
