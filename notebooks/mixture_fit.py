"""The paper's source of approximate samples: a variational mixture of round Gaussians."""

import functools

import jax
import jax.numpy as jnp
import optax


@functools.partial(jax.jit, static_argnames=("logdensity_fn", "count"))
def mixture_samples(rng_key, logdensity_fn, initial_means, count):
    """Fit Σ_k w_k N(μ_k, σ² I) by Adam on the evidence lower bound, and draw from it."""

    def loss(fit, key):
        means, logits, log_scale = fit
        log_weights, scale = jax.nn.log_softmax(logits), jnp.exp(log_scale)
        # Draws from every component, weighted, leave no discrete choice to differentiate.
        points = means + scale * jax.random.normal(key, (8, *means.shape))
        squares = jnp.sum((points[:, :, None] - means) ** 2, axis=-1) / scale**2
        log_fit = jax.nn.logsumexp(log_weights - squares / 2, axis=-1) - means.shape[1] * log_scale
        gaps = log_fit - jax.vmap(jax.vmap(logdensity_fn))(points)
        return jnp.sum(jnp.exp(log_weights) * gaps.mean(axis=0))

    def step(carry, key):
        fit, state = carry
        updates, state = optimiser.update(jax.grad(loss)(fit, key), state)
        return (optax.apply_updates(fit, updates), state), None

    fit_key, pick_key, noise_key = jax.random.split(rng_key, 3)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.03, 2000))
    fit = (initial_means, jnp.zeros(len(initial_means)), jnp.log(0.3))
    (fit, _), _ = jax.lax.scan(step, (fit, optimiser.init(fit)), jax.random.split(fit_key, 2000))
    means, logits, log_scale = fit
    picks = jax.random.categorical(pick_key, logits, shape=(count,))
    return means[picks] + jnp.exp(log_scale) * jax.random.normal(noise_key, means[picks].shape)
