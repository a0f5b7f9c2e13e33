"""The paper's baseline: Pólya-Gamma Gibbs for z and τ, and a random walk for h and r."""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from .model import JITTER, log_prior
from .polya_gamma import draw_polya_gamma


class State(NamedTuple):
    position: dict


class Info(NamedTuple):
    is_accepted: jax.Array


def gibbs(model, step_size):
    """One sweep a step. The info says whether the random walk was accepted."""

    def step(rng_key, state):
        omega_key, z_key, walk_key, tau_key = jax.random.split(rng_key, 4)
        tau, h, r = jnp.exp(state.position["hyper"])
        omega = draw_polya_gamma(omega_key, r + model.counts, state.position["z"])
        z = draw_latent(z_key, model, omega, tau, h, r)
        (h, r), square, is_accepted = _walk(walk_key, model, z, jnp.stack([h, r]), step_size)
        tau = (square / 2 + 1) / jax.random.gamma(tau_key, len(z) / 2 + 2)
        return State({"hyper": jnp.log(jnp.stack([tau, h, r])), "z": z}), Info(is_accepted)

    return blackjax.SamplingAlgorithm(State, step)


def draw_latent(rng_key, model, omega, tau, h, r):
    """z given ω, as a smooth part with the jitter integrated out, and then the jitter."""
    smooth_key, jitter_key = jax.random.split(rng_key)
    factor = jnp.sqrt(tau) * model.kernel_factor(h, jitter=0.0)
    pull, shrink = (r - model.counts) / 2, 1 / (1 + tau * JITTER * omega)
    information = (model.basis.T * (omega * shrink)) @ model.basis
    root = jnp.linalg.cholesky(jnp.eye(len(factor)) + factor.T @ information @ factor)
    noise = root @ jax.random.normal(smooth_key, (len(factor),))
    white = cho_solve((root, True), (pull * shrink) @ model.basis @ factor + noise)
    smooth = model.basis @ (factor @ white)
    variance = tau * JITTER * shrink
    noise = jax.random.normal(jitter_key, omega.shape)
    return smooth + variance * (pull - omega * smooth) + jnp.sqrt(variance) * noise


def _walk(rng_key, model, z, values, step_size):
    """A Metropolis step on the inverse softplus of (h, r), with τ and ω integrated out."""

    def score(free):
        h, r = values = jax.nn.softplus(free)
        square, log_root = model.quadratic_form(z, h)
        latent = -log_root - (len(z) / 2 + 2) * jnp.log(square / 2 + 1)
        prior = log_prior(jnp.log(jnp.stack([1.0, h, r])))
        log_jacobian = jnp.sum(jax.nn.log_sigmoid(free) - jnp.log(values))
        return prior + log_jacobian + latent + model.loglikelihood(z, r), (values, square)

    noise_key, accept_key = jax.random.split(rng_key)
    free = values + jnp.log(-jnp.expm1(-values))
    pair = jnp.stack([free, free + step_size * jax.random.normal(noise_key, (2,))])
    scores, (values, squares) = jax.vmap(score)(pair)
    is_accepted = jnp.log(jax.random.uniform(accept_key)) < scores[1] - scores[0]
    chosen = is_accepted.astype(int)
    return values[chosen], squares[chosen], is_accepted


@jax.jit
def burn_in(rng_key, model, num_steps):
    """A position after `num_steps` sweeps, and the step size that is accepted 23.4% of the time."""

    def sweep(number, carry):
        state, step_size = carry
        state, info = gibbs(model, step_size).step(jax.random.fold_in(rng_key, number), state)
        return state, step_size * jnp.exp((info.is_accepted - 0.234) * (number + 1.0) ** -0.6)

    start = State({"hyper": jnp.zeros(3), "z": -model.rough_log_mean})
    state, step_size = jax.lax.fori_loop(0, num_steps, sweep, (start, 0.1))
    return state.position, step_size
