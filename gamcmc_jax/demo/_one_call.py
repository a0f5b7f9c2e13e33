"""Three components, with `sample` beside NumPyro's NUTS."""

import itertools
import time

import jax
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from numpyro.infer import MCMC, NUTS, Predictive

import gamcmc_jax as gam
from gamcmc_jax.demo._irises import model

_LABELLINGS = list(itertools.permutations(range(3)))
_NAMES = ["".join("abc"[component] for component in order) for order in _LABELLINGS]


def three_components(rng_key: Array, lengths: np.ndarray, axes: Axes) -> None:
    print("Three components. Each order of their means has probability exactly 0.167.")
    print(f"  {'':16}{''.join(f'{name:>7}' for name in _NAMES)}{'seconds':>10}")
    methods = {"NUTS, 4 chains": _nuts, "gam.sample": _sample}
    for index, (name, method) in enumerate(methods.items()):
        start = time.perf_counter()
        orders = np.argsort(np.asarray(method(rng_key, lengths)).reshape(-1, 3), axis=1)
        seconds = time.perf_counter() - start
        shares = [np.mean(np.all(orders == order, axis=1)) for order in _LABELLINGS]
        print(f"  {name:16}{''.join(f'{share:>7.3f}' for share in shares)}{seconds:>10.0f}")
        axes.bar(np.arange(6) + 0.4 * index - 0.2, shares, 0.4, label=name)
    axes.axhline(1 / 6, color="black", linestyle=":", label="exact")
    axes.set_xticks(range(6), _NAMES)
    axes.set(title="Three components: six labellings", xlabel="order of the means")
    axes.set_ylabel("probability")
    axes.margins(y=0.3)
    axes.legend(loc="upper center", ncols=3, frameon=False, columnspacing=1, fontsize="small")


def _sample(rng_key: Array, lengths: np.ndarray) -> np.ndarray:
    prior_key, run_key = jax.random.split(rng_key)
    prior = jax.jit(lambda key: Predictive(model, num_samples=200)(key, lengths, 3))(prior_key)
    logdensity_fn, starts, _ = gam.numpyro.prepare(model, prior, lengths, 3)
    return gam.sample(run_key, logdensity_fn, gam.find_modes(logdensity_fn, starts)).draws["means"]


def _nuts(rng_key: Array, lengths: np.ndarray) -> Array:
    mcmc = MCMC(
        NUTS(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(rng_key, lengths, 3)
    return mcmc.get_samples()["means"]
