"""Finding the funnels of a small density, from its whole curvature at some draws.

Only their own coordinates are mapped. The others may have walls, modes or heavy tails, which
would spoil a fit that took them in.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._maps.drivers import Drivers


class _Curvature(NamedTuple):
    """Means over the draws, each [p, p] with zeros on its diagonal."""

    couplings: np.ndarray  # the size of the partial correlations
    effects: np.ndarray  # on a column's log precision, of one sd of a row; 0 unless of one sign


def find_funnels(
    evaluator: Evaluator,
    draws: tuple[np.ndarray, np.ndarray],
    centre: np.ndarray,
    widths: np.ndarray,
    spreads: np.ndarray,
    is_free: np.ndarray,
) -> Iterator[Drivers]:
    """Yield maps that so far only shift and scale: of any funnels, and then of the strongest alone.

    `draws` are [n, p] points with their conditional sds, `widths` are those at the centre, and
    `spreads` are marginal sds. Only what `is_free` takes part.
    """
    couplings, effects = _curvature_at(evaluator, *draws, spreads)
    found = list(_funnels(effects * np.outer(is_free, is_free)))
    is_coupled = couplings > thresholds.FUNNEL_COUPLING
    # A weak one may be only the skew of some modes, and its map would then harm the others.
    for funnels in map(dict, [found, found[:1]][: len(found)]):
        is_child = np.any(list(funnels.values()), axis=0)
        # A mean that is not itself narrowed still moves the centres.
        centres = np.flatnonzero(is_free & ~is_child & is_coupled[is_child].any(axis=0))
        axes = list(dict.fromkeys([*funnels, *centres]))[: thresholds.MAX_DRIVERS]
        groups = [np.flatnonzero(x) for x in funnels.values() if is_coupled[x][:, x].any()]
        yield Drivers.fixed(axes, is_child, centre, widths, _joined(groups))


@np.errstate(all="ignore")  # a probe beyond a wall gets no weight
def _curvature_at(
    evaluator: Evaluator, points: np.ndarray, widths: np.ndarray, spreads: np.ndarray
) -> _Curvature:
    reach, is_other = thresholds.WIDTH_REACH, ~np.eye(len(spreads), dtype=bool)
    steps = reach * widths[:, None] * ~is_other  # [point, axis, p]
    slopes = evaluator.values_and_gradients(points)[1][:, None]
    values, (ahead, behind) = evaluator.values_and_gradients(points[:, None] + [steps, -steps])
    is_inside = np.isfinite(values).all(axis=0)[..., None]
    counts = np.maximum(is_inside.sum(axis=0), 1)

    def mean(terms: np.ndarray) -> np.ndarray:
        return np.where(is_inside & is_other, np.nan_to_num(terms), 0).sum(axis=0) / counts

    couplings = mean(np.minimum(np.abs(ahead - behind) * widths[:, None] / (2 * reach), 1))
    # By the symmetry of third derivatives, this is how each coordinate changes the axis's bend.
    thirds = (2 * slopes - ahead - behind) * spreads / reach**2
    thirds = np.clip(thirds, -thresholds.MAX_FUNNEL_EFFECT, thresholds.MAX_FUNNEL_EFFECT)
    is_steady = np.abs(mean(np.sign(thirds))) > 2 * thresholds.FUNNEL_AGREEMENT - 1
    effects = is_steady * mean(thirds)
    return _Curvature(np.minimum(couplings, couplings.T), effects.T)


def _funnels(effects: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each scale, the strongest first, with the coordinates that it narrows together."""
    effects = np.stack([effects, -effects])
    effects[effects < thresholds.MIN_FUNNEL_EFFECT] = 0
    for _ in range(thresholds.MAX_SCALE_DRIVERS):
        totals = effects.sum(axis=-1) * (np.count_nonzero(effects, axis=-1) > 1)
        side, scale = np.unravel_index(totals.argmax(), totals.shape)
        if totals[side, scale] < thresholds.MIN_FUNNEL_TOTAL:
            return
        is_child = effects[side, scale] > 0
        yield int(scale), is_child
        effects[:, is_child] = effects[:, scale] = effects[..., scale] = 0


def _joined(groups: list[np.ndarray]) -> list[range]:
    """Give ranges that hold these sorted groups of coordinates, and that do not overlap."""
    spans: list[range] = []
    for group in sorted(groups, key=min):
        start, stop = int(group[0]), int(group[-1]) + 1
        if spans and start < spans[-1].stop:
            start, stop = spans[-1].start, max(stop, spans.pop().stop)
        spans.append(range(start, stop))
    return spans
