"""A problem, and its answer by quasi-Monte Carlo integration in NumPy and float64."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

_REPLICATES = 32


class Problem(NamedTuple):
    """A posterior, written twice: for the sampler, and as an integral over the unit cube."""

    target: Callable  # a NumPyro model; or, with `starts`, a log density
    quantities: Callable  # sites -> {name: values}, whose means are judged
    integrand: Callable  # [size, n] uniforms -> sites, and their log importance weights
    size: int
    log2_points: int = 15  # in each replicate
    starts: Callable | None = None  # a NumPy generator -> approximate samples
    guide: Callable | None = None  # a class to fit; without one, the sampler finds its own starts


class Answer(NamedTuple):
    mean: float
    variance: float
    error: float  # of the mean, from the scatter of the replicates


def with_spreads(quantities, means):
    """Add the squared deviation of each quantity that is not an event."""
    spreads = {
        f"spread of {name}": (values - means[name]) ** 2
        for name, values in quantities.items()
        if values.dtype != bool
    }
    return {name: np.asarray(values, float) for name, values in (quantities | spreads).items()}


def answers(problem):
    parts = []
    for seed in range(_REPLICATES):
        cube = qmc.Sobol(problem.size, bits=52, seed=seed).random_base2(problem.log2_points)
        sites, log_weights = problem.integrand(cube.T)
        parts.append((problem.quantities(sites), log_weights))
    quantities = {name: np.stack([part[name] for part, _ in parts]) for name in parts[0][0]}
    log_weights = np.stack([log_weights for _, log_weights in parts])
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()

    def answer(values):
        mean = np.sum(weights * values)
        misses = np.sum(weights * (values - mean), axis=1)
        return Answer(mean, np.sum(weights * (values - mean) ** 2), np.linalg.norm(misses))

    means = {name: np.sum(weights * values) for name, values in quantities.items()}
    return {name: answer(values) for name, values in with_spreads(quantities, means).items()}


def integrate_linear(design, observed, noise, prior_scales, uniforms):
    """For y ~ N(design β, noise²) and β ~ N(0, scales²): a posterior draw of β, and log p(y).

    The design is [n, rows, columns], and `uniforms` is [columns, n].
    """
    noise = np.reshape(noise, (-1, 1))
    design = design * np.asarray(prior_scales)[..., None, :] / noise[..., None]
    observed = observed / noise
    root = np.linalg.cholesky(design.mT @ design + np.eye(design.shape[-1]))
    pull = np.linalg.solve(root, design.mT @ observed[..., None])
    draws = np.linalg.solve(root.mT, pull + ndtri(uniforms).T[..., None])[..., 0]
    misfit = np.sum(observed**2, axis=-1) - np.sum(pull**2, axis=(-2, -1))
    volume = np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    return draws * prior_scales, -misfit / 2 - volume - observed.shape[-1] * np.log(noise[:, 0])


def grid_quantiles(grid, logdensities, uniforms):
    """Draws from a density on a fine, even grid."""
    heights = np.exp(logdensities - logdensities.max())
    totals = np.append(0, np.cumsum(heights[1:] + heights[:-1]))
    return np.interp(uniforms, totals / totals[-1], grid)
