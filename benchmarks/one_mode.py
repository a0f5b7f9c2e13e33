"""`sample` beside NumPyro's NUTS on ordinary posteriors, where jumps have nothing to add.

Both have their defaults. Times include compilation, warm-up and, for `sample`, the search for
modes. NUTS makes as many draws in all, so that it spreads those fixed costs as thinly, in four
chains run by the better of two methods. Name some models to run only those.
"""

import sys

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import gamcmc_jax as gam
from benchmarks.timing import seconds

RNG = np.random.default_rng(0)
DESIGN = RNG.normal(size=(500, 10)) + RNG.normal(size=(500, 1))
RESPONSE = DESIGN @ RNG.normal(size=10) + RNG.normal(size=500)
LAGS = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
FACTOR = np.geomspace(0.1, 10, 100)[:, None] * np.linalg.cholesky(0.9**LAGS)


def regression():
    slopes = numpyro.sample("slopes", dist.Normal(np.zeros(10), 5))
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    numpyro.sample("response", dist.Normal(DESIGN @ slopes, noise), obs=RESPONSE)


def eight_schools():
    """Non-centred, on the coaching data of Rubin (1981)."""
    effects, errors = np.array([[28, 8, -3, 7, -1, 1, 18, 12.0], [15, 10, 16, 11, 9, 11, 10, 18]])
    mean, spread = (
        numpyro.sample("mean", dist.Normal(0, 5)),
        numpyro.sample("spread", dist.HalfCauchy(5)),
    )
    offsets = numpyro.sample("offsets", dist.Normal(np.zeros(8)))
    numpyro.sample("effects", dist.Normal(mean + spread * offsets, errors), obs=effects)


def correlated_gaussian():
    numpyro.sample("x", dist.MultivariateNormal(np.zeros(100), scale_tril=FACTOR))


def ours(key, model):
    return gam.numpyro.sample(key, model).draws


def nuts(key, model, chain_method):
    settings = {"num_warmup": 1000, "num_samples": 16_000, "num_chains": 4, "progress_bar": False}
    mcmc = MCMC(NUTS(model), chain_method=chain_method, **settings)
    mcmc.run(key)
    return mcmc.get_samples(group_by_chain=True)


def measure(method, *arguments):
    """The least ESS per second, and the means of values and squared deviations, with errors."""
    jax.clear_caches()
    elapsed, sites = seconds(lambda: method(jax.random.key(0), *arguments))
    draws = np.dstack([np.reshape(sites[n], (*sites[n].shape[:2], -1)) for n in sorted(sites)])
    values = np.dstack([draws, (draws - draws.mean(axis=(0, 1))) ** 2]).astype(float)
    sizes = effective_sample_size(values)
    errors = values.std(axis=(0, 1)) / np.sqrt(sizes)
    return sizes[: draws.shape[2]].min() / elapsed, elapsed, values.mean(axis=(0, 1)), errors


def main(names):
    for model in (regression, eight_schools, correlated_gaussian):
        if names and model.__name__ not in names:
            continue
        rate, elapsed, moments, errors = measure(ours, model)
        runs = [measure(nuts, model, method) for method in ("sequential", "vectorized")]
        peer_rate, peer_elapsed, peer_moments, peer_errors = max(runs, key=lambda run: run[0])
        z = (moments - peer_moments) / np.hypot(errors, peer_errors)
        print(
            f"{model.__name__:20} {elapsed:.0f} s against {peer_elapsed:.0f} s; "
            f"{rate / peer_rate:.1f} times the least ESS per second; "
            f"largest |z| of {len(z)} moments {np.abs(z).max():.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:])
