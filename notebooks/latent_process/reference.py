"""NUTS on the non-centred model: a reference that shares no move with the other samplers."""

import functools

import blackjax
import jax
import jax.numpy as jnp

import gamcmc_jax as gam

from .model import JITTER, log_prior


def _latent(model, free):
    tau, h, _ = jnp.exp(free["hyper"])
    smooth = model.basis @ (model.kernel_factor(h, jitter=0.0) @ free["smooth"])
    return jnp.sqrt(tau) * (smooth + jnp.sqrt(JITTER) * free["jitter"])


@functools.partial(jax.jit, static_argnames=("num_warmup", "num_steps"))
def nuts_draws(rng_key, model, num_warmup, num_steps):
    """One chain's positions, each leaf [1, step, ...], and its count of divergences."""

    def logdensity(free):
        normals = jnp.sum(free["smooth"] ** 2) + jnp.sum(free["jitter"] ** 2)
        likelihood = model.loglikelihood(_latent(model, free), jnp.exp(free["hyper"][2]))
        return log_prior(free["hyper"]) - normals / 2 + likelihood

    sizes = {"hyper": 3, "smooth": len(model.knots), "jitter": len(model.counts)}
    warmup_key, run_key = jax.random.split(rng_key)
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity, target_acceptance_rate=0.95)
    (state, settings), _ = warmup.run(warmup_key, jax.tree.map(jnp.zeros, sizes), num_warmup)
    start = jax.tree.map(lambda leaf: leaf[None], state.position)
    free, info = gam.run_chains(run_key, blackjax.nuts(logdensity, **settings), start, num_steps)
    z = jax.vmap(jax.vmap(functools.partial(_latent, model)))(free)
    return {"hyper": free["hyper"], "z": z}, info.is_divergent.sum()
