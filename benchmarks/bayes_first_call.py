"""The first `bayes.sample` of a process on `us_rates`: `python benchmarks/bayes_first_call.py`.

It uses only the first release's interface, so PYTHONPATH can point it at any version.
"""

import os
import tempfile
import time
import warnings
from pathlib import Path


def main():
    import jaxvarma as jv
    from jaxvarma import bayes

    warnings.simplefilter("ignore", jv.FitWarning)
    y = jv.read_series(Path(__file__).parents[1] / "data" / "us_rates.csv")
    began, worked = time.perf_counter(), time.process_time()
    posterior = bayes.sample(y, (1, 1), draws=500, warmup=500, chains=2, progress=False)
    seconds, worked = time.perf_counter() - began, time.process_time() - worked
    ess, diverged = posterior.table().ess.min(), posterior.mcmc.get_extra_fields()["diverging"]
    print(
        f"First call on us_rates, (1, 1): least ESS {ess:.0f} in {seconds:.1f} s ({worked:.1f} "
        f"core-seconds), {ess / seconds:.1f} a second; {diverged.sum()} draws met a divergence."
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty:
        os.environ["JAXVARMA_CACHE"] = empty
        main()
