"""The paper's own sampler for this model: segment jumps over all n + 3 coordinates."""

import functools

import jax
import numpy as np

import gamcmc_jax as gam

from .gibbs import burn_in, gibbs


@functools.partial(jax.jit, static_argnames="count")
def gibbs_samples(rng_key, model, count):
    """Successive Gibbs draws after 400 sweeps of burn-in, and the tuned step size."""
    burn_key, key = jax.random.split(rng_key)
    position, step_size = burn_in(burn_key, model, 400)
    start = jax.tree.map(lambda leaf: leaf[None], position)
    draws, _ = gam.run_chains(key, gibbs(model, step_size), start, count)
    return jax.tree.map(lambda leaf: leaf[0], draws), step_size


def segment_length(samples):
    """Twice a sweep's typical move, so that the nearest node is in reach. The paper gives none."""
    moves = np.diff(np.hstack([samples["hyper"], samples["z"]]), axis=0)
    return 2 * float(np.median(np.linalg.norm(moves, axis=1)))


@functools.partial(jax.jit, static_argnames="num_steps")
def jump_acceptance(rng_key, model, step_size, graph, relaxation, start, num_steps):
    """The share of jumps that are accepted, and the share accepted at another node."""
    baseline = gibbs(model, step_size)
    algorithm = gam.accelerate(baseline, model.logdensity, graph, relaxation, jump_probability=0.5)
    _, info = gam.run_chains(rng_key, algorithm, start, num_steps)
    is_far = info.is_accepted & (info.source != info.destination)
    return info.is_accepted.mean(where=info.is_jump), is_far.mean(where=info.is_jump)
