"""Finding a large density's drivers, and bases in which its coupled coordinates are independent."""

import itertools
import math
from collections.abc import Container

import numpy as np
import scipy.linalg

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._maps.drivers import Drivers


def find_drivers(
    evaluator: Evaluator,
    rng: np.random.Generator,
    centre: np.ndarray,
    widths: np.ndarray,
    spreads: np.ndarray,
    is_free: np.ndarray,
    series: Container[int],
) -> Drivers | None:
    """Give a map with its drivers and stretches chosen, that so far only shifts and scales.

    `widths` and `spreads` are conditional and marginal sds. Only what `is_free` takes part.
    The leaves in `series` are known to be coupled, even if their data hide it at `centre`.
    """
    sizes = [math.prod(shape) for shape in evaluator.layout.shapes]
    small = np.flatnonzero(is_free & is_in_small_leaf(evaluator.layout))
    axes = sorted(small.tolist(), key=np.repeat(sizes, sizes).__getitem__)[: thresholds.MAX_DRIVERS]
    is_child = is_free & ~np.isin(np.arange(len(centre)), axes)
    if len(axes) + thresholds.TESTED_DRIVERS <= thresholds.MAX_DRIVERS:
        axes += _tested_drivers(evaluator, rng, centre, widths * is_child, spreads * is_child)
        is_child[axes] = False
    if not axes or not is_child.any():
        return None
    edges = itertools.pairwise(np.cumsum([0, *sizes]).tolist())
    spans = [
        span
        for leaf, span in enumerate(itertools.starmap(range, edges))
        if is_child[span].sum() in thresholds.BASIS_SIZES
        and (leaf in series or _is_coupled(evaluator, rng, centre, widths * is_child, span))
    ]
    return Drivers.fixed(axes, is_child, centre, widths, spans)


def is_in_small_leaf(layout: Layout) -> np.ndarray:
    """Give the coordinates of those leaves that are small, and smaller than another."""
    sizes = [math.prod(shape) for shape in layout.shapes]
    most = np.clip(thresholds.SMALL_SHARE * max(sizes), *thresholds.SMALL_LEAF)
    return np.repeat([size <= most and size < max(sizes) for size in sizes], sizes)


def _tested_drivers(
    evaluator: Evaluator,
    rng: np.random.Generator,
    centre: np.ndarray,
    widths: np.ndarray,
    spreads: np.ndarray,
) -> list[int]:
    """Give the coordinates that change the others' curvature, or that move with all of them."""
    slopes = evaluator.values_and_gradients(centre)[1]

    def effects_on(widths: np.ndarray) -> np.ndarray:
        steps = widths * rng.choice([-0.25, 0.25], (thresholds.DRIVER_PROBES, len(centre)))
        ahead, behind = evaluator.values_and_gradients(centre + np.stack([steps, -steps]))[1]
        thirds = 16 * (ahead + behind - 2 * slopes) * spreads  # this is ∇(vᵀHv)
        return np.abs(thirds.mean(axis=0)) - 2 * thirds.std(axis=0) / np.sqrt(len(steps))

    # A coordinate's own skew counts in the first test, and not in one that leaves it still.
    count = min(thresholds.TESTED_DRIVERS, np.count_nonzero(widths) // 2)
    found = np.argsort(-effects_on(widths))[:count]
    effects = effects_on(np.where(np.isin(np.arange(len(centre)), found), 0, widths))
    found = found[effects[found] > thresholds.MIN_SCALE_EFFECT]
    steps = np.where(np.isin(np.arange(len(centre)), found), 0, widths)
    ahead, behind = evaluator.values_and_gradients(centre + np.stack([steps, -steps]) / 4)[1]
    pulls = np.abs(2 * (behind - ahead) * steps - (steps > 0))
    pulls = np.where(pulls > max(thresholds.MIN_CENTRE_EFFECT, 3 * np.median(pulls)), pulls, 0)
    centres = [k for k in np.argsort(-pulls)[: thresholds.TESTED_DRIVERS] if pulls[k]]
    return [*found, *centres] if len(found) else []


def _is_coupled(
    evaluator: Evaluator,
    rng: np.random.Generator,
    centre: np.ndarray,
    widths: np.ndarray,
    span: range,
) -> bool:
    axes = [axis for axis in span if widths[axis]]
    steps = np.zeros((thresholds.DRIVER_PROBES // 2, len(centre)))
    steps[:, axes] = widths[axes] * rng.choice([-0.25, 0.25], (len(steps), len(axes)))
    ahead, behind = evaluator.values_and_gradients(centre + np.stack([steps, -steps]))[1]
    curvatures = ((behind - ahead) * steps)[:, axes]
    shares = curvatures.var(axis=0) / (np.mean(curvatures**2, axis=0) + 1e-300)
    return bool(np.median(shares) > thresholds.MIN_COUPLING)


def with_bases(
    evaluator: Evaluator, drivers: Drivers, whitened: np.ndarray, shifts: np.ndarray
) -> Drivers:
    """Give `drivers` with, for each stretch, a basis that makes two of its curvatures diagonal.

    They are at the point `whitened`, and after the drivers have moved by that stretch's row of
    `shifts`. The first becomes the identity. A precision A / σ² + B is then diagonal for every σ.
    """
    bases = []
    for start, old, shift in zip(drivers.starts, drivers.bases, shifts, strict=True):
        rows = np.flatnonzero(drivers.is_child[start : start + len(old)])
        moved = whitened.copy()
        moved[drivers.axes] += shift
        points = drivers.forward(np.stack([whitened, moved]))[0]
        steps = drivers.conditionals(whitened)[1][start + rows, None] * old[rows][:, rows]
        first, second = (_curvature(evaluator, at, start + rows, steps) for at in points)
        basis = np.eye(len(old))
        basis[np.ix_(rows, rows)] = _common_axes(first, second).T @ steps
        # Rounded first, so that the determinant is that of the matrix in use.
        bases.append(basis.astype(evaluator.dtype).astype(float))
    return drivers.with_bases(bases, drivers.starts)


def _curvature(
    evaluator: Evaluator, point: np.ndarray, axes: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Give minus the Hessian over `axes`, in the basis of the rows of `steps`."""
    probes = np.tile(point, (len(axes) + 1, 1))
    probes[1:, axes] += steps / 4
    gradients = evaluator.values_and_gradients(probes)[1][:, axes]
    matrix = 4 * (gradients[0] - gradients[1:]) @ steps.T
    return (matrix + matrix.T) / 2


def _common_axes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Give columns that turn `first` into the identity, and `second` into a diagonal matrix."""
    try:
        return scipy.linalg.eigh(second, first, check_finite=False)[1]
    except np.linalg.LinAlgError:  # away from a peak, the density may curve upward
        values, vectors = np.linalg.eigh(first)
        vectors /= np.sqrt(np.maximum(np.abs(values), 1e-6 * np.abs(values).max() + 1e-300))
        return vectors @ np.linalg.eigh(vectors.T @ second @ vectors)[1]
