"""Families that tend to a simpler one as a shape grows, as the negative binomial to the Poisson.

NumPyro's densities of these subtract terms that grow with the shape. Far out, their rounding
exceeds the whole log likelihood, and a search would take it for the highest peak.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.nn import softplus
from jax.scipy.special import betaln, xlog1py
from numpyro.distributions.util import validate_sample

from gamcmc_jax.numpyro._bounded import overridden


def with_stable_density(distribution: Any) -> Any:
    """Return a copy whose `log_prob` holds at any shape, also inside mixtures and wrappers."""
    if isinstance(distribution, list | tuple):
        parts = list(map(with_stable_density, distribution))
        is_same = all(new is old for new, old in zip(parts, distribution, strict=True))
        return distribution if is_same else parts
    if not isinstance(distribution, dist.Distribution):
        return distribution
    if formula := _FORMULAS.get(type(distribution).log_prob):
        return overridden(distribution, log_prob=functools.partial(formula, distribution))
    changes = {
        name: new
        for name, old in vars(distribution).items()
        if (new := with_stable_density(old)) is not old
    }
    return overridden(distribution, **changes) if changes else distribution


def _log_multisets(shape: Any, count: Any) -> Array:
    """Return log Γ(shape + count) − log Γ(shape) − log count!, though either is large."""
    shape, count = (jnp.asarray(own, jnp.result_type(float)) for own in (shape, count))
    return -betaln(shape, count + 1) - jnp.log(shape + count)


@validate_sample
def _gamma_poisson(own: Any, value: Any) -> Array:
    shape, count = own.concentration, jnp.asarray(value, jnp.result_type(float))
    return _log_multisets(shape, count) - xlog1py(shape, 1 / own.rate) - xlog1py(count, own.rate)


@validate_sample
def _negative_binomial_logits(own: Any, value: Any) -> Array:
    terms = own.total_count * softplus(own.logits) + value * softplus(-own.logits)
    return _log_multisets(own.total_count, value) - terms


@validate_sample
def _beta_binomial(own: Any, value: Any) -> Array:
    hits, misses, trials = own.concentration1, own.concentration0, own.total_count
    ways = _log_multisets(hits, value) + _log_multisets(misses, trials - value)
    return ways - _log_multisets(hits + misses, trials)


@validate_sample
def _dirichlet_multinomial(own: Any, value: Any) -> Array:
    ways = jnp.sum(_log_multisets(own.concentration, value), axis=-1)
    return ways - _log_multisets(jnp.sum(own.concentration, axis=-1), jnp.sum(value, axis=-1))


@validate_sample
def _student(own: Any, value: Any) -> Array:
    freedom, squares = own.df, ((value - own.loc) / own.scale) ** 2
    log_total = jnp.log(own.scale) + jnp.log(freedom) / 2 + betaln(freedom / 2, 0.5)
    return -(freedom + 1) / 2 * jnp.log1p(squares / freedom) - log_total


# By the method that each replaces, so that a subclass with a density of its own keeps it.
_FORMULAS: dict[Any, Callable[[Any, Any], Array]] = {
    dist.GammaPoisson.log_prob: _gamma_poisson,
    dist.NegativeBinomialLogits.log_prob: _negative_binomial_logits,
    dist.BetaBinomial.log_prob: _beta_binomial,
    dist.DirichletMultinomial.log_prob: _dirichlet_multinomial,
    dist.StudentT.log_prob: _student,
}
