"""Time and peak memory of `sample`, with each of its sizes in turn made ten times the usual.

Every row has a process of its own. Its time is that of a second call, so that a fixed cost of
compiling does not flatter the ratios; its memory is the first call's, over that of the imports.
"""

import sys

import jax
import numpy as np

import gamcmc_jax as gam
from benchmarks.targets import Mixture
from benchmarks.timing import in_new_process, peak_megabytes, seconds

USUAL = {"samples": 1000, "dimension": 30, "chains": 64, "modes": 3, "draws": 1000}


def measure(sizes):
    target = Mixture(sizes["dimension"], weights=np.geomspace(1, 6, sizes["modes"]))
    samples, key = target.approximate(sizes["samples"]), jax.random.key(0)

    def run():
        return gam.sample(
            key, target.logdensity, samples, sizes["draws"], num_chains=sizes["chains"]
        )

    before = peak_megabytes()
    kept = run().draws.nbytes / 1e6
    memory = peak_megabytes() - before
    elapsed, result = seconds(run)
    return elapsed, memory, kept, np.abs(target.weight_errors(result.draws)).sum() / 2


def main(names):
    print("ten times the  seconds  ratio  peak MB  ratio  MB of draws  TV error")
    usual = None
    for name in ["(usual)", *names]:
        sizes = {key: value * (10 if key == name else 1) for key, value in USUAL.items()}
        elapsed, memory, kept, error = row = in_new_process(measure, sizes)
        usual = usual or row
        print(
            f"{name:13} {elapsed:8.1f} {elapsed / usual[0]:6.1f} {memory:8.0f} "
            f"{memory / usual[1]:6.1f} {kept:12.0f} {error:9.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or USUAL)
