"""Graph jumps for (τ, h, r) that carry z along.

A jump over all n + 3 coordinates almost never lands. So the graph joins only the three
hyperparameters, and z moves with them by keeping its *standard score* under a Gaussian
approximation to z | τ, h, r, y. That is a change of variables, so with its Jacobian the jump is
exact however rough the approximation is.
"""

from typing import NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

import gamcmc_jax as gam

from .gibbs import State, gibbs

NEWTON_STEPS = 2


class Frame(NamedTuple):
    """Given the hyperparameters, Bᵀz = factor × w with w about N(mode, (root rootᵀ)⁻¹)."""

    factor: jax.Array
    mode: jax.Array
    root: jax.Array
    deviation: jax.Array  # √τ, which scales the rest of z

    def to_scores(self, model, z):
        coefficients, rest = model.split(z)
        white = solve_triangular(self.factor, coefficients, lower=True)
        return self.root.T @ (white - self.mode), rest / self.deviation

    def from_scores(self, model, scores):
        white = self.mode + solve_triangular(self.root.T, scores[0])
        return model.basis @ (self.factor @ white) + self.deviation * scores[1]

    def log_jacobian(self, model):
        count, size = model.basis.shape
        smooth = jnp.sum(jnp.log(jnp.diag(self.factor) / jnp.diag(self.root)))
        return smooth + (count - size) * jnp.log(self.deviation)


def frame(model, hyper):
    """Newton's method from a start that does not depend on z, as the change of variables needs."""
    tau, h, r = jnp.exp(hyper)
    factor = jnp.sqrt(tau) * model.kernel_factor(h)
    z = hyper[2] - model.rough_log_mean
    for _ in range(NEWTON_STEPS):
        chance = jax.nn.sigmoid(z)
        slope, curvature = (
            r - (r + model.counts) * chance,
            (r + model.counts) * chance * (1 - chance),
        )
        information = (model.basis.T * curvature) @ model.basis
        root = jnp.linalg.cholesky(jnp.eye(len(factor)) + factor.T @ information @ factor)
        mode = cho_solve((root, True), (slope + curvature * z) @ model.basis @ factor)
        z = model.basis @ (factor @ mode)
    return Frame(factor, mode, root, jnp.sqrt(tau))


def carried_logdensity(model, scores, hyper):
    """The posterior density of the hyperparameters and the scores."""
    there = frame(model, hyper)
    position = {"hyper": hyper, "z": there.from_scores(model, scores)}
    return model.logdensity(position) + there.log_jacobian(model)


def hyper_graph(model, approx_samples):
    """The tree over draws of log (τ, h, r). At scores of zero, the density is Laplace's."""
    zeros = jnp.zeros(model.basis.shape[1]), jnp.zeros(len(model.counts))
    return gam.build_graph(
        approx_samples, lambda hyper: carried_logdensity(model, zeros, hyper), metric="mahalanobis"
    )


def jump(rng_key, model, position, graph):
    here = frame(model, position["hyper"])
    scores = here.to_scores(model, position["z"])
    state, info = gam.graph_jump_step(
        rng_key,
        gam.JumpState(position["hyper"], model.logdensity(position) + here.log_jacobian(model)),
        lambda hyper: carried_logdensity(model, scores, hyper),
        graph,
        gam.gaussian_relaxation(),
    )
    z = frame(model, state.position).from_scores(model, scores)
    return {"hyper": state.position, "z": z}, info


def gibbs_with_jumps(model, step_size, graph):
    """Each step is a Gibbs sweep and then a jump. The info is the jump's."""

    def step(rng_key, state):
        sweep_key, jump_key = jax.random.split(rng_key)
        state, _ = gibbs(model, step_size).step(sweep_key, state)
        position, info = jump(jump_key, model, state.position, graph)
        return State(position), info

    return blackjax.SamplingAlgorithm(State, step)
