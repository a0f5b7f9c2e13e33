"""`log_evidence` on normalised mixtures, whose true value is 0, over 20 seeds.

Name rows of `benchmarks.weights` on the command line to run those instead.
"""

import sys

import jax

import gamcmc_jax as gam
from benchmarks.report import evidence_line
from benchmarks.targets import Mixture
from benchmarks.weights import ROWS

NAMES = ("gaussian-2", "gaussian-10", "gaussian-50", "skewed-50", "student-30", "curved-8")


def estimate(seed, shares=None, **settings):
    target = Mixture(seed=seed, **settings)
    samples = target.approximate(300, seed, shares)
    return gam.sample(jax.random.key(seed), target.logdensity, samples).log_evidence()


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        estimates = [estimate(seed, **ROWS[name]) for seed in range(20)]
        print(f"{name:12} {evidence_line(estimates, 0)}", flush=True)
