"""Climbing from many points at once, with Optax's L-BFGS directions.

The line search runs on the host. So only unfinished points are evaluated, and the density is not
compiled into an optimiser.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gamcmc_jax._base.checks import check_count, warn
from gamcmc_jax._base.density import Density, LogDensityFn, trace_density_and_gradient
from gamcmc_jax._base.layout import PyTree, flatten_batch
from gamcmc_jax._base.samples import clean_samples
from gamcmc_jax._warmup.widths import typical_widths

_LBFGS = optax.scale_by_lbfgs(memory_size=8)
_GROUP = 128  # points whose directions come from one call
_STEPS_PER_SCALING = 50
_MAX_BACKTRACKS = 12
_TOLERANCE = 1e-3  # of log density


class Climb(NamedTuple):
    points: np.ndarray
    heights: np.ndarray
    is_done: np.ndarray


def find_modes(
    logdensity_fn: LogDensityFn, initial_positions: PyTree, *, max_steps: int = 200
) -> PyTree:
    """Climb from each starting point toward a local maximum, to get approximate samples.

    Start widely, with draws from the prior for example, and use many more points than there may
    be modes: a mode whose basin holds no starting point is not found.

    Args:
        logdensity_fn: the unnormalised log density of one position.
        initial_positions: an array or pytree, with a leading axis on every leaf.
        max_steps: the most L-BFGS steps for each point.

    Returns:
        Where each climb ended, in the same structure and order. Many rows will share a mode, and
        some may have stalled; `sample` sorts that out. A climb that ends in a spike too narrow
        to represent, such as the neck of a funnel, gives back its start. Repeated starts count
        once, and starts outside the support are left out with a warning.
    """
    max_steps = check_count("max_steps", max_steps)
    matrix, layout = flatten_batch("initial_positions", initial_positions, "start")
    density = trace_density_and_gradient(logdensity_fn, layout)
    ends = climb(density, clean_samples("initial_positions", matrix, density).points, max_steps)
    if not ends.is_done.any():
        warn(
            f"No climb had levelled off after {max_steps} steps, so these points may be far from "
            "any mode. Raise max_steps, or check that the density is bounded above."
        )
    return jax.device_put(layout.unflatten(ends.points))


def climb(density: Density, starts: np.ndarray, max_steps: int) -> Climb:
    points, heights, is_done = starts.copy(), np.empty(len(starts)), np.zeros(len(starts), bool)
    for taken in range(0, max_steps, _STEPS_PER_SCALING):
        # Widths far from the mass say little about widths near it, so measure them again.
        rows = np.flatnonzero(~is_done)
        widths = typical_widths(density, points[rows])
        num_steps = min(_STEPS_PER_SCALING, max_steps - taken)
        for group in np.array_split(rows, -(-len(rows) // _GROUP)):
            ends = _climb_group(density, points[group], widths, num_steps)
            points[group], heights[group], is_done[group] = ends
        if is_done.all():
            break
    # A centred hierarchical model has no maximum, and its climbs end where rounding stops them.
    is_lost = _is_pinpoint(density, points, heights)
    points[is_lost], heights[is_lost] = starts[is_lost], density.values(starts[is_lost])
    return Climb(points, heights, is_done)


def _is_pinpoint(density: Density, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Whether the density falls away within a few rounding errors of each point."""
    nudges = np.random.default_rng(0).uniform(-16, 16, points.shape) * density.rounding(points)
    sides = density.values(np.stack([points + nudges, points - nudges])).max(axis=0)
    return heights - sides > 0.5 + 16 * density.rounding(heights)


def _climb_group(density: Density, starts: np.ndarray, widths: np.ndarray, num_steps: int) -> Climb:
    """L-BFGS on `moves`, the displacement in units of `widths`."""
    count, size = starts.shape

    def evaluate(rows: Any, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, gradients = density.values_and_gradients(starts[rows] + widths * moves)
        return heights, np.clip(gradients * widths, -1e15, 1e15)

    moves = np.zeros_like(starts)
    heights, slopes = evaluate(slice(None), moves)
    # Steps start short and grow by doubling, so that a point does not leap out of its own mode.
    reach = np.ones(count)
    is_fresh, stalls = np.ones(count, bool), np.zeros(count, int)
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), jax.ShapeDtypeStruct((_GROUP, size), _float()))
    memory = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    for _ in range(num_steps):
        rows = np.flatnonzero(stalls < 3)
        if not len(rows):
            break
        directions, memory = _directions(memory, *map(_padded, (moves, slopes, is_fresh)))
        steps = _limited(np.asarray(directions, float)[:count], slopes, is_fresh, reach)
        old_heights, old_slopes = heights.copy(), slopes.copy()

        for _ in range(_MAX_BACKTRACKS):
            new_heights, new_slopes = evaluate(rows, moves[rows] + steps[rows])
            is_better = new_heights > heights[rows]
            better = rows[is_better]
            moves[better] += steps[better]
            heights[better], slopes[better] = new_heights[is_better], new_slopes[is_better]
            rows = rows[~is_better]
            steps[rows] /= 4
            # Stop where even the slope promises no gain worth having.
            rows = rows[np.sum(steps[rows] * slopes[rows], axis=1) > _TOLERANCE / 10]
            if not len(rows):
                break

        gains = heights - old_heights
        lengths = np.linalg.norm(steps, axis=1)
        reach = np.where(gains > 0, np.maximum(2 * lengths, reach / 2), reach / 16)
        is_fresh = (gains == 0) | (np.sum(steps * (old_slopes - slopes), axis=1) <= 0)
        stalls = np.where(gains > _TOLERANCE + density.rounding(heights), 0, stalls + 1)
    return Climb(starts + widths * moves, heights, stalls >= 3)


def _limited(
    steps: np.ndarray, slopes: np.ndarray, is_fresh: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """Steps no longer than `reach`; straight uphill where there is no usable curvature."""
    steps = np.where(np.isfinite(steps), steps, 0.0)
    is_plain = is_fresh | (np.sum(steps * slopes, axis=1) <= 0)
    steps = np.where(is_plain[:, None], slopes, steps)
    ratios = reach / np.maximum(np.linalg.norm(steps, axis=1), 1e-100)
    return steps * np.where(is_plain, ratios, np.minimum(ratios, 1))[:, None]


def _float() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(float)


def _padded(rows: np.ndarray) -> np.ndarray:
    padded = np.zeros((_GROUP, *rows.shape[1:]), bool if rows.dtype == bool else _float())
    padded[: len(rows)] = np.clip(rows, -1e30, 1e30)
    return padded


@jax.jit
@jax.vmap
def _directions(memory: Any, move: Array, slope: Array, is_fresh: Array) -> tuple[Array, Any]:
    memory = jax.tree.map(lambda leaf: jnp.where(is_fresh, jnp.zeros_like(leaf), leaf), memory)
    descent, memory = _LBFGS.update(-slope, memory, move)
    return -descent, memory
