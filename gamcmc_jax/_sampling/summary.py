"""The two tables of a run: its coordinates, and its modes."""

import numpy as np

from gamcmc_jax._chains.diagnostics import Mixing, by_quantity, ess, rhat, split_chains
from gamcmc_jax._sampling.table import Table


def coordinate_table(names: list[str], draws: np.ndarray, mixing: Mixing) -> Table:
    parts = []
    for block in by_quantity(draws):
        series = block.astype(float, order="C")
        mean, deviation = series.mean(axis=(1, 2)), series.std(axis=(1, 2))
        error = deviation / np.sqrt(ess(split_chains(series)))
        parts.append([mean, deviation, *np.quantile(series, [0.05, 0.5, 0.95], axis=(1, 2)), error])
    columns = dict(zip(("mean", "sd", "q5", "q50", "q95", "mcse"), np.hstack(parts), strict=True))
    return Table({"name": names, **columns, "ess": mixing.ess, "r_hat": mixing.rhat})


def mode_table(labels: np.ndarray, expected: np.ndarray) -> Table:
    """From each draw's mode, [chain, draw], and the weights that the warm-up expected."""
    count = len(expected)
    weights = np.bincount(labels.ravel(), minlength=count) / labels.size
    entries = np.bincount(labels[:, 1:][labels[:, 1:] != labels[:, :-1]], minlength=count)
    sizes, rhats = np.full((2, count), np.nan)
    for mode in np.flatnonzero((weights > 0) & (weights < 1)):
        series = split_chains((labels == mode).astype(np.float32)[None])
        sizes[mode], rhats[mode] = ess(series)[0], rhat(series)[0]
    errors = np.sqrt(weights * (1 - weights) / sizes)
    # With no draw on one side of a mode's border, the chains can't say how wrong its weight is.
    unknown = np.maximum(np.abs(weights - expected), (count > 1) / labels.size)
    return Table(
        {
            "mode": np.arange(count),
            "weight": weights,
            "mcse": np.where(np.isnan(errors), unknown, errors),
            "entries": entries,
            "ess": sizes,
            "r_hat": rhats,
        }
    )
