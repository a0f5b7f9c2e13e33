"""Pólya-Gamma draws for any real shape b.

    PG(b, c) = Σ_k g_k / (2π² (k − ½)² + c²/2),   g_k ~ Gamma(b, 1),   k = 1, 2, …

The first terms are drawn as they stand, and one more gamma with the right mean and variance stands
for the rest. That is an approximation: the rest holds 0.004% of the variance at c = 0, and 0.2% at
c = 10.
"""

import jax
import jax.numpy as jnp

NUM_TERMS = 8


def draw_polya_gamma(rng_key, b, c):
    """One draw for each entry of the vectors b and c."""
    orders = jnp.arange(NUM_TERMS)[:, None] + 0.5
    weights = 1 / (2 * jnp.pi**2 * orders**2 + c**2 / 2)
    mean, variance = _moments(c)
    mean, variance = mean - weights.sum(axis=0), variance - jnp.sum(weights**2, axis=0)
    shapes = jnp.vstack([jnp.broadcast_to(b, weights.shape), b * mean**2 / variance])
    return jnp.sum(jnp.vstack([weights, variance / mean]) * _gamma(rng_key, shapes), axis=0)


def _moments(c):
    """The mean and variance of PG(1, c). Near zero the closed forms cancel, so a series serves."""
    is_small = jnp.abs(c) < 0.01
    half = jnp.where(is_small, 1.0, c / 2)
    tanh = jnp.tanh(half)
    mean, variance = tanh / (4 * half), (tanh - half * (1 - tanh**2)) / (16 * half**3)
    return (
        jnp.where(is_small, 1 / 4 - c**2 / 48, mean),
        jnp.where(is_small, 1 / 24 - c**2 / 120, variance),
    )


def _gamma(rng_key, shapes):
    """Marsaglia and Tsang's method on a whole array at once: on a CPU, JAX's own is far slower."""
    loop_key, boost_key = jax.random.split(rng_key)
    level = jnp.where(shapes < 1, shapes + 1, shapes) - 1 / 3

    def attempt(carry):
        key, draws = carry
        key, normal_key, uniform_key = jax.random.split(key, 3)
        normal = jax.random.normal(normal_key, shapes.shape)
        cube = (1 + normal / jnp.sqrt(9 * level)) ** 3
        log_chance = normal**2 / 2 + level * (1 - cube + jnp.log(cube))  # NaN, so refused, if < 0
        is_kept = jnp.log(jax.random.uniform(uniform_key, shapes.shape)) < log_chance
        return key, jnp.where(jnp.isnan(draws) & is_kept, level * cube, draws)

    def is_unfinished(carry):
        return jnp.any(jnp.isnan(carry[1]) & jnp.isfinite(level))

    _, draws = jax.lax.while_loop(is_unfinished, attempt, (loop_key, jnp.nan * level))
    boost = jnp.exp(-jax.random.exponential(boost_key, shapes.shape) / shapes)
    return jnp.where(shapes < 1, draws * boost, draws)
