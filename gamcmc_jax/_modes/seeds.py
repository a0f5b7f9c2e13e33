"""From climbs to seeds: first guesses at regions, with no scale and no count given.

An optimum is not a mode. A climb passes over a slab to reach a spike, and over the body of a funnel
to reach its neck, so points along the way are seeds too if they sit on much broader ground.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes.climb import Climb, climb
from gamcmc_jax._modes.gradients import slopes_at
from gamcmc_jax._modes.noise import is_lifted_by_noise, is_unbounded_peak
from gamcmc_jax._modes.paths import is_level, is_level_in_mass, link
from gamcmc_jax._modes.widths import resolution, typical_widths, widths_at
from gamcmc_jax._regions.gaussian import Gaussian


@dataclasses.dataclass(frozen=True, eq=False)
class Seed:
    point: np.ndarray
    logdensity: float
    widths: np.ndarray
    is_peak: bool
    is_neck: bool  # only kept so that later climbs can join it
    hits: int  # climbs that led here
    starts: np.ndarray  # [any, p], for chains
    is_funnel: bool = False  # it is the body of a neck

    @classmethod
    def at(
        cls, point: np.ndarray, logdensity: float, widths: np.ndarray, is_peak: bool = True
    ) -> "Seed":
        """Give the seed of one point."""
        return cls(point, logdensity, widths, is_peak, False, 1, point[None])

    @functools.cached_property
    def volume(self) -> float:
        return float(np.log(np.sqrt(2 * np.pi) * self.widths).sum())

    @property
    def score(self) -> float:
        """A rough log mass, by Laplace's method with no correlations."""
        return -np.inf if self.is_neck else self.logdensity + self.volume

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian.diagonal(self.point, self.widths)

    def differs_from(self, points: np.ndarray) -> np.ndarray:
        """Say, for each coordinate of these peaks, whether it is other than this one's."""
        return np.abs(points - self.point) > thresholds.SAME_COORDINATE * self.widths


def best_seed(seeds: Sequence[Seed]) -> Seed:
    return max(seeds, key=lambda seed: seed.score)


def shares_of(seeds: Sequence[Seed]) -> np.ndarray:
    scores = np.array([seed.score for seed in seeds])
    return np.exp(scores - np.logaddexp.reduce(scores))


def joined(climbs: Sequence[Climb]) -> Climb:
    return Climb(*map(np.concatenate, zip(*climbs, strict=True)))


def spread(samples: np.ndarray, count: int) -> np.ndarray:
    """Give at most `count` samples. Half lie furthest from the rest, so a lone one is kept."""
    if len(samples) <= count:
        return samples
    scaled = (samples - samples.mean(axis=0)) / (samples.std(axis=0) + 1e-300)
    squares = np.sum(scaled**2, axis=1)
    rows = list(range(0, len(samples), -(-2 * len(samples) // count)))
    gaps = np.full(len(samples), np.inf)
    for number in range(count):
        if number == len(rows):
            rows.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, squares + squares[rows[number]] - 2 * scaled @ scaled[rows[number]])
    return samples[np.unique(rows)]


def distinct(points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Give the rows, in order, that are left when most points beside an earlier one are gone."""
    cells = np.round((points - points[:1]) / (2 * widths))
    firsts = {cell.tobytes(): k for k, cell in reversed(list(enumerate(cells + 0.0)))}
    return np.sort(np.array(list(firsts.values()), int))


def absorb(context: Context, fold: Fold, known: Sequence[Seed], ends: Climb) -> list[Seed]:
    """Give the known seeds with their hits updated, followed by the new ones."""
    evaluator, count = context.evaluator, len(known)
    height = best_seed(known).logdensity if known else -np.inf
    is_kept = ~is_lifted_by_noise(evaluator, ends.points, ends.logdensities, height)
    ends = Climb(*(part[is_kept] for part in ends))
    if known and not len(ends.points):
        return list(known)
    best = np.argsort(-ends.logdensities)[: -(-len(ends.logdensities) // 2)]
    if known:
        widths = best_seed(known).widths
    else:
        widths = typical_widths(evaluator, fold.fold(ends.points[best]))
    widths = within_circles(widths, fold.is_periodic)
    ends = _folded(evaluator, fold, ends, widths)
    points = np.vstack([*(seed.point for seed in known), ends.points])
    logdensities = np.append([seed.logdensity for seed in known], ends.logdensities)
    # A climb that has levelled off far below another is on a peak or plain of its own.
    reach = np.append(
        np.zeros(count), np.where(ends.is_done, thresholds.peak_reach(context.size), np.inf)
    )
    is_sharp = np.append(
        np.zeros(count, bool), is_unbounded_peak(evaluator, ends.points, ends.logdensities)
    )
    roots = link(evaluator, points, logdensities, reach, count, widths, is_sharp)[count:]

    hits = np.bincount(roots, minlength=len(points))
    seeds = [dataclasses.replace(seed, hits=seed.hits + hits[k]) for k, seed in enumerate(known)]
    leaders = np.unique(roots[roots >= count])
    if not len(leaders):
        return seeds
    groups = [np.flatnonzero(roots == leader) for leader in leaders]
    own = within_circles(widths_at(evaluator, points[leaders], widths), fold.is_periodic)
    finest = np.minimum(own, evaluator.rounding(points[leaders]) + 1e-300)
    own = np.where(is_sharp[leaders, None], finest, own)
    is_flat = np.sum(slopes_at(evaluator, points[leaders], own)[1] ** 2, axis=1) < 1
    is_coarse = is_coarsely_rounded(evaluator, points[leaders], own)
    is_peak = is_flat & ends.is_done[leaders - count] & ~is_coarse
    new = []
    for k, (leader, group) in enumerate(zip(leaders, groups, strict=True)):
        point, logdensity = points[leader], logdensities[leader]
        rows = group[ends.logdensities[group] > logdensity - 1][: thresholds.MAX_STARTS]
        new.append(
            Seed(point, logdensity, own[k], is_peak[k], False, len(group), ends.points[rows])
        )
    seeds += _with_bodies(context, fold, seeds, new, [ends.paths[group] for group in groups])
    return _with_mapped_necks(evaluator, seeds)


def _with_mapped_necks(evaluator: Evaluator, seeds: list[Seed]) -> list[Seed]:
    """Give the seeds, with those marked as necks that are light and far down a map's funnel.

    Its errors grow as the funnel narrows, until they stop a climb that was on its way out.
    """
    volumes = evaluator.density.to_original(np.stack([seed.point for seed in seeds]))[1]
    shares = shares_of(seeds)
    margin = thresholds.NECK_MARGINS * thresholds.volume_margin(evaluator.layout.size)
    is_narrow = volumes < volumes[shares.argmax()] - margin
    return [
        dataclasses.replace(seed, is_neck=True, is_peak=False) if is_lost else seed
        for seed, is_lost in zip(seeds, is_narrow & (shares < thresholds.LIGHT), strict=True)
    ]


def within_circles(widths: np.ndarray, is_periodic: np.ndarray | None) -> np.ndarray:
    """Give the widths, with none along an angle greater than its circle has room for."""
    if is_periodic is None:
        return widths
    return np.where(is_periodic, np.minimum(widths, thresholds.ANGLE_WIDTH), widths)


def is_coarsely_rounded(evaluator: Evaluator, points: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Say whether a region is so narrow, for its distance from zero, that rounding distorts it."""
    errors = resolution(evaluator, points)
    return np.any(errors > thresholds.MAX_ROUNDING_ERROR * widths, axis=-1)


def _folded(evaluator: Evaluator, fold: Fold, ends: Climb, widths: np.ndarray) -> Climb:
    """Give the ends in the reference copy, climbed again unless the symmetry is exact."""
    points = fold.fold(ends.points)
    logdensities, is_done = ends.logdensities.copy(), ends.is_done.copy()
    rows = np.flatnonzero(np.any(points != ends.points, axis=1))
    gaps = np.abs(evaluator.values(points[rows]) - logdensities[rows])
    if len(rows := rows[gaps > 1e-3 + 16 * evaluator.rounding(logdensities[rows])]):
        again = climb(evaluator, points[rows], thresholds.CLIMB_STEPS, widths)
        points[rows], is_done[rows] = fold.fold(again.points), again.is_done
        logdensities[rows] = evaluator.values(points[rows])
    is_kept = np.isfinite(logdensities)
    return Climb(points[is_kept], logdensities[is_kept], is_done[is_kept], ends.paths[is_kept])


def _with_bodies(
    context: Context, fold: Fold, known: list[Seed], new: list[Seed], paths: list[np.ndarray]
) -> list[Seed]:
    """Give the new seeds with necks marked, and with the broad ground that climbs crossed."""
    evaluator, size = context.evaluator, context.size
    order = np.argsort([-seed.score for seed in new])
    count = context.budget.afford(*thresholds.EXAMINED_PATHS)
    best, top = best_seed(known + new), max(seed.logdensity for seed in new)
    least = best.score - thresholds.BODY_MARGIN - size
    peaks = [k for k in order if new[k].is_peak and new[k].score > least][:count]
    # A high peak may score low because it is a neck or a corner, whose body scores high.
    floor = min(top, best.logdensity - thresholds.BODY_MARGIN - size)
    high = [k for k in order if new[k].is_peak and new[k].logdensity >= floor and k not in peaks]
    peaks += sorted(high, key=lambda k: -new[k].logdensity)[: count // 2]
    is_lost = [is_coarsely_rounded(evaluator, seed.point, seed.widths) for seed in new]
    others = [k for k in order if not new[k].is_peak and not is_lost[k]]
    lost = sorted((k for k in order if is_lost[k]), key=lambda k: new[k].logdensity)
    bodies, new = [], list(new)
    for k in peaks + others[: 2 * count] + lost[:count]:
        members = np.argsort(evaluator.values(paths[k][:, 0]))
        chosen = dict.fromkeys(
            members[int(rank * len(members))] for rank in thresholds.MEMBER_RANKS
        )
        new[k], body = _examine(evaluator, fold, new[k], fold.fold(paths[k][list(chosen)]))
        if body is not None:
            bodies.append(body)
    # Rounding invents mass for a point this narrow, so it stays only if it is in no neck.
    if any(seed.is_neck for seed in known + new):
        for k in others[2 * count :] + lost:
            new[k] = dataclasses.replace(new[k], is_neck=True)

    # An unfinished climb stands for its mode only if nothing better does.
    loose = [seed for seed in new if not seed.is_peak and not seed.is_neck]
    kept = [seed for seed in new if seed not in loose]
    for seed in sorted([*bodies, *loose], key=lambda seed: -seed.score):
        rivals = sorted((s for s in known + kept if not s.is_neck), key=lambda s: -s.score)
        rival = next((s for s in rivals[:count] if covers(evaluator, s, seed)), None)
        if rival is None:
            kept.append(seed)
        elif rival in kept and not rival.is_peak:
            kept[kept.index(rival)] = dataclasses.replace(rival, hits=rival.hits + seed.hits)
    return kept


def covers(evaluator: Evaluator, rival: Seed, seed: Seed) -> bool:
    """Say whether chains from `rival` would reach all that they would from `seed`."""
    ends = (seed.point[None], rival.point, seed.widths, rival.widths[None])
    if rival.is_funnel and rival.score > seed.score and is_level_in_mass(evaluator, *ends)[0]:
        return True
    is_alike = abs(rival.volume - seed.volume) < thresholds.volume_margin(len(seed.point))
    is_below = not rival.is_peak and rival.score > seed.score and rival.logdensity > seed.logdensity
    floor = np.array([min(rival.logdensity, seed.logdensity)])
    return (is_alike or is_below) and is_level(evaluator, seed.point[None], rival.point, floor)[0]


@np.errstate(over="ignore")  # a neck's widths may be next to nothing
def _distances(seed: Seed, points: np.ndarray) -> np.ndarray:
    """Give the points' distances from the seed, in widths along a typical coordinate."""
    return np.sqrt(np.mean(((points - seed.point) / seed.widths) ** 2, axis=1))


def _out_of_corner(evaluator: Evaluator, seed: Seed) -> np.ndarray:
    """Give a few points nearly as high but many widths away, as where walls cut widths short."""
    # In a corner, the widths say little of the shape either.
    shapes = np.stack([seed.widths, np.full_like(seed.widths, seed.widths.max())])
    noise = np.random.default_rng(0).normal(size=(thresholds.CORNER_PROBES, *shapes.shape))
    steps = np.vstack(noise * shapes)
    steps, found = np.vstack([steps, -steps]) / 2, []
    for _ in range(thresholds.CORNER_ROUNDS):
        is_high = evaluator.values(seed.point + steps) > seed.logdensity - 1
        if not is_high.any():
            break
        found.append(seed.point + steps[is_high.argmax()])
        steps = 4 * steps[is_high]
    return np.reshape(found[-2:], (-1, len(seed.point)))


def _examine(
    evaluator: Evaluator, fold: Fold, seed: Seed, paths: np.ndarray
) -> tuple[Seed, Seed | None]:
    """Give the seed, and any broader point on its [member, checkpoint, p] paths or beside it."""
    size = len(seed.point)
    margin, inside = thresholds.volume_margin(size), _out_of_corner(evaluator, seed)
    points = np.vstack([paths.reshape(-1, size), inside])
    logdensities = evaluator.values(points)
    owners = np.arange(len(points)) // paths.shape[1]
    is_low = logdensities < seed.logdensity - margin / 2
    is_far = _distances(seed, points) > thresholds.FAR_WIDTHS
    rows = np.flatnonzero(np.isfinite(logdensities) & (is_low | is_far))
    if not len(rows):
        return seed, None
    points, logdensities, owners = points[rows], logdensities[rows], owners[rows]
    widths = widths_at(evaluator, points, np.maximum(seed.widths, 1e-3 * seed.widths.max()))
    widths = within_circles(widths, fold.is_periodic)
    volumes = np.log(np.sqrt(2 * np.pi) * widths).sum(axis=1)
    is_broader = (volumes > seed.volume + margin) & ~is_coarsely_rounded(evaluator, points, widths)
    scores = np.where(is_broader, logdensities + volumes, -np.inf)
    best = scores.argmax()
    is_lost = is_coarsely_rounded(evaluator, seed.point, seed.widths)
    if not is_broader.any() or (
        scores[best] < seed.score - size - thresholds.BODY_MARGIN and not is_lost
    ):
        return seed, None
    # A neck goes on narrowing to the end of the climb, where a slow climb in a thin mode does not.
    passed = volumes[(owners == 0) & is_low[rows]]
    is_narrowing = len(passed) > 0 and passed[-1] > seed.volume + margin / 2
    # Where the neck is a true peak, its score may only be low for its correlations.
    advantage = scores[best] - seed.score - (thresholds.ranking_margin(size) if seed.is_peak else 0)
    is_neck = bool(is_lost or (is_narrowing and advantage > 0))
    is_funnel = bool(is_neck and is_low[rows[best]])  # a corner is hardly above its body
    body = Seed.at(points[best], logdensities[best], widths[best], is_peak=False)
    body = dataclasses.replace(body, hits=seed.hits, is_funnel=is_funnel)
    return dataclasses.replace(seed, is_neck=is_neck, is_peak=seed.is_peak and not is_neck), body
