"""`sample` beside NumPyro's NUTS on ordinary posteriors, where jumps have nothing to add.

Both have their defaults, and each run has a process of its own. Times include compilation, warm-up
and, for `sample`, the search for modes. NUTS makes as many draws in all, so that it spreads those
fixed costs as thinly, in four chains under each of its methods. Name some models to run only those.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import gamcmc_jax as gam
from benchmarks.cold import CHAIN_METHODS, Clock
from benchmarks.timing import in_new_process

SEEDS = 3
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


class Measure(NamedTuple):
    seconds: np.ndarray  # with compilation, and without
    least_ess: float
    moments: np.ndarray  # the means of values and of squared deviations
    errors: np.ndarray


def measure(model, seed, chain_method=None):
    """Of NUTS under that chain method, or with none, of `sample`."""
    if chain_method == "parallel":
        numpyro.set_host_device_count(4)
    key, clock = jax.random.key(seed), Clock()
    jax.monitoring.register_event_time_span_listener(clock.listen)
    sites = nuts(key, model, chain_method) if chain_method else ours(key, model)
    jax.block_until_ready(sites)
    clock.end_stage("running")
    elapsed = np.array([clock.last - clock.start, clock.stages["running"]])
    draws = np.dstack([np.reshape(sites[n], (*sites[n].shape[:2], -1)) for n in sorted(sites)])
    values = np.dstack([draws, (draws - draws.mean(axis=(0, 1))) ** 2]).astype(float)
    sizes = effective_sample_size(values)
    errors = values.std(axis=(0, 1)) / np.sqrt(sizes)
    return Measure(elapsed, sizes[: draws.shape[2]].min(), values.mean(axis=(0, 1)), errors)


def compare(label, runs, peers):
    pairs = list(zip(runs, peers, strict=True))
    cold, warm = np.transpose([a.least_ess / a.seconds * b.seconds / b.least_ess for a, b in pairs])
    z = np.concatenate([(a.moments - b.moments) / np.hypot(a.errors, b.errors) for a, b in pairs])
    own, peer = np.median([(a.seconds[0], b.seconds[0]) for a, b in pairs], axis=0)
    print(
        f"{label:32} {own:.1f} s against {peer:.1f} s; {np.median(cold):.2f} times the least ESS "
        f"per second ({cold.min():.2f} to {cold.max():.2f}), or {np.median(warm):.2f} without "
        f"compilation; largest |z| of {len(z)} moments {np.abs(z).max():.1f}",
        flush=True,
    )


def main(names):
    for model in (regression, eight_schools, correlated_gaussian):
        if names and model.__name__ not in names:
            continue
        rounds = [
            [in_new_process(measure, model, seed, method) for method in (None, *CHAIN_METHODS)]
            for seed in range(SEEDS)
        ]
        runs, *peers = zip(*rounds, strict=True)
        for method, theirs in zip(CHAIN_METHODS, peers, strict=True):
            compare(f"{model.__name__}, {method}", runs, theirs)


if __name__ == "__main__":
    main(sys.argv[1:])
