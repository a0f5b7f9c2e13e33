"""Evaluations of the density or its gradient for each effective draw of mode membership.

The density counts its own calls, over 1,000 draws after the warm-up, final checks included.
"""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import gamcmc_jax as gam
from benchmarks.targets import Mixture

FIRST_DRAWS = 100


def cost(size, seed):
    target, counts = Mixture(size, seed=seed), []

    def count(points):
        counts.append(np.size(points) // size)
        return np.zeros(np.shape(points)[:-1], np.float32)

    def logdensity(x):
        zero = jax.ShapeDtypeStruct((), np.float32)
        fixed = jax.lax.stop_gradient(x)
        return target.logdensity(x) + jax.pure_callback(
            count, zero, fixed, vmap_method="expand_dims"
        )

    key, samples = jax.random.key(seed), target.approximate(300, seed)
    result = gam.sample(key, logdensity, samples, FIRST_DRAWS)
    counts.clear()
    draws = gam.resume(result, logdensity, 1000).draws[:, FIRST_DRAWS:]
    return sum(counts) / effective_sample_size(target.membership(draws)).min()


if __name__ == "__main__":
    for size in (2, 10, 100, 300):
        print(f"Gaussian, p = {size}: {max(cost(size, seed) for seed in range(2)):.1f}", flush=True)
