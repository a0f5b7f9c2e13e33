"""Bounded sites, whose mass may lie within rounding of an edge.

NumPyro clips its sigmoid at 1 − eps, and reads a site's density from the clipped value. That cuts
off the tail of a Beta(0.1, 0.1). Here the density comes from the unconstrained value, in log space.
"""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from numpyro.distributions import constraints
from numpyro.distributions.transforms import SigmoidTransform, StickBreakingTransform

from gamcmc_jax._base.simplex import log_weights_of, stick_offsets

_STIRLING_FROM = 50.0  # three terms of the series are then exact in float64
WRAPPERS = (dist.ExpandedDistribution, dist.Independent, dist.MaskedDistribution)


class StickBreaking(StickBreakingTransform):
    """NumPyro's map to the simplex, with every weight accurate however small it is."""

    def __call__(self, x: Any) -> Array:
        limits = jnp.finfo(jnp.result_type(x, float))
        return jnp.clip(jax.nn.softmax(log_weights_of(x)), limits.tiny, 1 - limits.eps)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Array:
        return jnp.sum(log_weights_of(x), axis=-1)


def _elementwise(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def is_simplex(support: Any) -> bool:
    return isinstance(_elementwise(support), type(constraints.simplex))


def clip_points(support: Any, free: Any) -> np.ndarray:
    """Return the unconstrained values past which a site's value no longer changes.

    Their shape is [*free.shape, 2], for the two sides, with NaN if the map is not clipped.
    """
    limits = jnp.finfo(jax.dtypes.canonicalize_dtype(float))
    lowest, sides = float(np.log(limits.tiny)), np.full(2, np.nan)
    if is_simplex(support):
        sides = stick_offsets(free.shape[-1])[:, None] + [lowest, -lowest]
    elif isinstance(_elementwise(support), constraints.interval):
        sides = np.array([lowest, -np.log(limits.eps)])
    elif isinstance(_elementwise(support), constraints.greater_than):
        sides = np.array([lowest, np.log(limits.max)])  # where the exponential leaves its range
    return np.broadcast_to(sides, (*free.shape, 2))


def with_exact_density(distribution: Any, free: Array) -> Any:
    """Return a copy whose `log_prob` is that at the unconstrained `free`, if we have a formula."""
    if isinstance(distribution, WRAPPERS):
        return overridden(distribution, base_dist=with_exact_density(distribution.base_dist, free))
    if formula := _formula_for(distribution):
        return overridden(distribution, log_prob=lambda *_, **__: formula(distribution, free))
    return distribution


def overridden(distribution: Any, /, **changes: Any) -> Any:
    """Return a shallow copy with these attributes, which leaves the user's own as it was."""
    changed = copy.copy(distribution)
    vars(changed).update(changes)
    return changed


def _formula_for(distribution: Any) -> Callable[[Any, Array], Array] | None:
    # A subclass with a density or a support of its own gets none.
    log_prob, support = type(distribution).log_prob, distribution.support
    if log_prob is dist.Dirichlet.log_prob and is_simplex(support):
        return lambda own, free: _dirichlet(own.concentration, log_weights_of(free))
    if log_prob is dist.Gamma.log_prob and isinstance(support, type(constraints.positive)):
        return _gamma
    if type(distribution) is dist.InverseGamma:
        return lambda own, free: _gamma(own, -free) - 2 * free
    if not isinstance(support, type(constraints.unit_interval)):
        return None
    if log_prob is dist.TransformedDistribution.log_prob:
        is_logistic = [type(step) for step in distribution.transforms] == [SigmoidTransform]
        return _logistic if is_logistic else None
    return {dist.Beta.log_prob: _beta, dist.Kumaraswamy.log_prob: _kumaraswamy}.get(log_prob)


def _dirichlet(concentration: Array, log_weights: Array) -> Array:
    total = jnp.sum(concentration * 1.0, axis=-1, keepdims=True)
    terms = _log_gamma_density(concentration * 1.0, log_weights + jnp.log(total)) - log_weights
    return jnp.sum(terms, axis=-1) - _log_gamma_peak(total[..., 0])


def _beta(beta: Any, free: Array) -> Array:
    pair = jnp.stack(jnp.broadcast_arrays(beta.concentration1, beta.concentration0), axis=-1)
    return _dirichlet(pair, log_sigmoid(jnp.stack([free, -free], axis=-1)))


def _gamma(gamma: Any, free: Array) -> Array:
    return _log_gamma_density(gamma.concentration * 1.0, free + jnp.log(gamma.rate)) - free


def _log_gamma_density(shape: Array, log_value: Array) -> Array:
    """Return the log density of the log of a standard gamma variable.

    The usual terms cancel for a large shape, and in float32 their rounding would invent modes.
    """
    offset = log_value - jnp.log(shape)
    return shape * (offset - jnp.expm1(offset)) + _log_gamma_peak(shape)


def _log_gamma_peak(shape: Array) -> Array:
    """Return a log a − a − log Γ(a), by Stirling's series where a is large."""
    is_small = shape < _STIRLING_FROM
    small, large = jnp.where(is_small, shape, 1), jnp.where(is_small, _STIRLING_FROM, shape)
    series = (1 / 12 - (1 / 360 - (1 / large) ** 2 / 1260) * (1 / large) ** 2) / large
    direct = small * jnp.log(small) - small - gammaln(small)
    return jnp.where(is_small, direct, jnp.log(large / (2 * np.pi)) / 2 - series)


def _kumaraswamy(kumaraswamy: Any, free: Array) -> Array:
    a, b = kumaraswamy.concentration1, kumaraswamy.concentration0
    # Past this, 1 − xᵃ is a (1 − x) to rounding, and computing it directly would underflow.
    capped = jnp.minimum(free, 40)
    log_rest = jnp.log(-jnp.expm1(a * log_sigmoid(capped))) - (free - capped)
    return jnp.log(a * b) + (a - 1) * log_sigmoid(free) + (b - 1) * log_rest


def _logistic(transformed: Any, free: Array) -> Array:
    """Return the log density of the sigmoid of another variable, such as a logit-normal's."""
    base, log_slopes = transformed.base_dist, log_sigmoid(free) + log_sigmoid(-free)
    return base.log_prob(free) - jnp.sum(log_slopes, axis=range(-base.event_dim, 0))
