"""Three components, with `sample` beside NumPyro's NUTS."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from matplotlib.axes import Axes
from numpyro.infer import MCMC, NUTS

import gamcmc_jax as gam
from gamcmc_jax.demo._irises import model
from gamcmc_jax.numpyro import Posterior

_STARTS = 128
_LABELLINGS = list(itertools.permutations(range(3)))
_NAMES = ["".join("abc"[component] for component in order) for order in _LABELLINGS]


def three_components(rng_key: Array, lengths: np.ndarray, axes: Axes) -> None:
    print("Three components. Each order of their means has probability exactly 0.167.")
    print(f"  {'':16}{''.join(f'{name:>7}' for name in _NAMES)}{'seconds':>10}")
    posterior = gam.numpyro.prepare(model, _starts(rng_key, lengths), lengths, 3)
    methods = {"NUTS, 4 chains": _nuts, "gam.sample": _sample}
    for index, (name, method) in enumerate(methods.items()):
        start = time.perf_counter()
        orders = np.argsort(np.asarray(method(rng_key, posterior)).reshape(-1, 3), axis=1)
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


def _starts(rng_key: Array, lengths: np.ndarray) -> dict[str, np.ndarray]:
    """Equal components, centred on random flowers."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(rng_key)))
    shape = (_STARTS, 3)
    means = rng.choice(lengths, shape)
    return {"weights": np.full(shape, 1 / 3), "means": means, "scales": np.full(shape, 0.5)}


def _sample(rng_key: Array, posterior: Posterior) -> np.ndarray:
    modes = gam.find_modes(posterior.logdensity_fn, posterior.approx_samples)
    return gam.sample(rng_key, posterior.logdensity_fn, modes, num_draws=400).draws["means"]


def _nuts(rng_key: Array, posterior: Posterior) -> Array:
    kernel = NUTS(potential_fn=lambda position: -posterior.logdensity_fn(position))

    @jax.jit  # in one program, where NumPyro would compile many small ones
    def chain(key: Array, start: dict[str, Array]) -> Array:
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key, init_params=start)
        return mcmc.get_samples()["means"]

    starts = jax.device_get(posterior.approx_samples)
    keys = jax.random.split(rng_key, 4)
    return jnp.stack([chain(keys[k], {n: leaf[k] for n, leaf in starts.items()}) for k in range(4)])
