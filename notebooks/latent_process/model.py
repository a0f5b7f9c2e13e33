"""The posterior.

The kernel is so smooth that K = B C(h) Bᵀ for a fixed orthonormal basis B of 24 polynomials, with
errors far below the jitter for h > 0.02. The prior puts less than 1e-19 of its mass under that. So
a step of any sampler here costs O(n), and not O(n³).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import gammaln
from scipy.interpolate import BarycentricInterpolator

JITTER = 1e-4
BASIS_SIZE = 24
_RIDGE = 1e-10  # C(h) alone is singular to rounding


class Model(NamedTuple):
    counts: jax.Array  # [n]
    basis: jax.Array  # [n, k], B
    knots: jax.Array  # [k], the times from which the kernel is interpolated
    from_knots: jax.Array  # [k, k], from values at the knots to coefficients of B
    rough_log_mean: jax.Array  # [n], a start for searches

    def kernel_factor(self, h, jitter=JITTER):
        """The Cholesky factor of C(h) + jitter × I, the covariance of Bᵀz at τ = 1."""
        inner = self.from_knots @ kernel(self.knots, h) @ self.from_knots.T
        return jnp.linalg.cholesky(inner + (jitter + _RIDGE) * jnp.eye(len(inner)))

    def split(self, z):
        """The coefficients of z, and the rest, which is jitter alone."""
        coefficients = z @ self.basis
        return coefficients, z - self.basis @ coefficients

    def quadratic_form(self, z, h):
        """zᵀ (K + jitter × I)⁻¹ z, and half that matrix's log determinant up to a constant."""
        factor = self.kernel_factor(h)
        coefficients, rest = self.split(z)
        white = solve_triangular(factor, coefficients, lower=True)
        return white @ white + rest @ rest / JITTER, jnp.sum(jnp.log(jnp.diag(factor)))

    def loglikelihood(self, z, r):
        # The paper leaves out the gamma functions, which matter because r is unknown.
        normaliser = gammaln(self.counts + r) - gammaln(r)
        return jnp.sum(normaliser + r * z - (r + self.counts) * jax.nn.softplus(z))

    def logdensity(self, position):
        z, hyper = position["z"], position["hyper"]
        tau, h, r = jnp.exp(hyper)
        square, log_root = self.quadratic_form(z, h)
        latent = -square / (2 * tau) - log_root - len(z) / 2 * hyper[0]
        return log_prior(hyper) + latent + self.loglikelihood(z, r)


def kernel(times, h):
    return jnp.exp(-((times[:, None] - times) ** 2) / (2 * h))


def log_prior(hyper):
    """The density of log (τ, h, r), Jacobian included."""
    tau, h, r = jnp.exp(hyper)
    return -2 * hyper[0] - 1 / tau - 2 * hyper[1] - 1 / h + hyper[2] - r**2 / 2


def make_model(times, counts):
    """The model of counts at any times, which are rescaled to [0, 1]."""
    if not jax.config.jax_enable_x64:
        raise RuntimeError('This model needs float64: jax.config.update("jax_enable_x64", True).')
    times, counts = np.asarray(times, float), np.asarray(counts, float)
    times = (times - times.min()) / np.ptp(times)
    knots = (1 - np.cos(np.linspace(0, np.pi, BASIS_SIZE))) / 2
    basis, from_knots = np.linalg.qr(BarycentricInterpolator(knots, np.eye(BASIS_SIZE))(times))
    weights = np.asarray(kernel(times, 0.005))
    rough_log_mean = np.log(weights @ counts / weights.sum(axis=1) + 0.1)
    return Model(*map(jnp.asarray, (counts, basis, knots, from_knots, rough_log_mean)))


def simulate(seed, count, tau=1.0, h=0.25, r=2.0):
    """Irregular times, their counts and the true mean, at the paper's settings."""
    rng = np.random.default_rng(seed)
    times = np.concatenate([[0.0], np.sort(rng.uniform(size=count - 2)), [1.0]])
    covariance = tau * (np.asarray(kernel(times, h)) + JITTER * np.eye(count))
    z = np.linalg.cholesky(covariance) @ rng.normal(size=count)
    return times, rng.negative_binomial(r, 1 / (1 + np.exp(-z))), r * np.exp(-z)


def mean_curve(draws):
    """The expected count r exp(−z), for each draw."""
    return np.exp(draws["hyper"][..., 2:] - draws["z"])
