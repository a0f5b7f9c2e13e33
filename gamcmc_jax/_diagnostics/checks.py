"""Reasons to doubt a run. Each check gives a `Doubt` that names its remedy, or None."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gamcmc_jax._base.context import Context
from gamcmc_jax._base.doubts import Doubt
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.target import Target
from gamcmc_jax._base.thresholds import CLIMB_STEPS, MATTERS, most_probes
from gamcmc_jax._chains.mixing import Mixing
from gamcmc_jax._diagnostics import thresholds
from gamcmc_jax._diagnostics.divergences import divergence_doubt
from gamcmc_jax._diagnostics.precision import clipping_doubt, precision_doubt
from gamcmc_jax._kernels.composed import ComposedInfo
from gamcmc_jax._kernels.sampler import Sampler
from gamcmc_jax._modes.climb import climb
from gamcmc_jax._modes.paths import is_level
from gamcmc_jax._warmup.report import WarmupReport


class Case(NamedTuple):
    """A finished run, as the checks see it."""

    target: Target
    context: Context
    samples: np.ndarray  # [m, p], the approximate ones, folded
    sampler: Sampler
    report: WarmupReport
    draws: np.ndarray  # [chain, draw, p], folded
    original_draws: np.ndarray  # in the user's coordinates, and not folded
    info: ComposedInfo
    mixing: Mixing  # of the coordinates, and last the log density
    modes: Mapping[str, np.ndarray]  # the table of the folded ones
    blocks: Sequence[Mapping[str, np.ndarray]]
    target_ess: int  # 0 for none
    missed: float  # the rough share of the mass in peaks that the run met, and has no region for

    @property
    def evaluator(self) -> Evaluator:
        return self.context.evaluator

    @property
    def least_ess(self) -> int:
        """The ESS to warn below. Someone who asks for less is not warned of getting it."""
        return min(self.target_ess or thresholds.MIN_ESS, thresholds.MIN_ESS)


def run_doubts(case: Case) -> list[Doubt]:
    """Return every doubt about a finished run."""
    checks = [_missed, _crossing, _switching, _mixing, _divergences, _far_mass]
    doubts, timer = [], case.evaluator.timer
    for check in [*checks, _precision, _clipping]:
        with timer.interruptible():
            doubts.append(check(case))
    if timer.has_cut:
        message = (
            f"Some checks of the draws had no time to finish within max_seconds="
            f"{timer.max_seconds:g}. Pass this result to resume, which checks it afresh."
        )
        doubts.append(Doubt("checks_cut_short", message))
    return warm_up_doubts(case.report) + [doubt for doubt in doubts if doubt]


def warm_up_doubts(report: WarmupReport) -> list[Doubt]:
    """Return the doubts that need no draws."""
    return [doubt for check in (_search, _unsettled, _crowding) if (doubt := check(report))]


def _search_harder(report: WarmupReport) -> str:
    count = max(4 * report.search.num_starts, 256)
    return f"Search harder with num_starts={count} or more, or pass approx_samples from each mode."


def _search(report: WarmupReport) -> Doubt | None:
    if report.search.is_complete:
        return None
    return Doubt(
        "search_incomplete",
        "The search was still finding new modes when it stopped, or hit some that matter only "
        "once, so there may be others, and the weights and the evidence may be wrong. "
        + _search_harder(report),
    )


def _missed(case: Case) -> Doubt | None:
    if not case.missed:
        return None
    return Doubt(
        "missed_peak",
        f"The run came across a peak that the warm-up had missed, which may hold {case.missed:.1%} "
        f"of the mass, so the weights and the evidence may be wrong. {_search_harder(case.report)}",
    )


def is_shared(weights: np.ndarray) -> np.ndarray:
    """Return whether each weight matters, and leaves enough to the others to be in question."""
    return (weights > MATTERS) & (weights < 1 - MATTERS)


def _is_slow(case: Case, table: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return whether each row of a table of weights is poorly known."""
    # An even weight at the target ESS has this standard error.
    most = max(thresholds.MAX_WEIGHT_ERROR, 0.5 / np.sqrt(case.target_ess or np.inf))
    is_sure = table["ess"] >= thresholds.WEIGHT_ESS_SHARE * case.least_ess
    is_sure &= (table["mcse"] <= most) & (table["entries"] >= thresholds.MIN_ENTRIES)
    return is_shared(table["weight"]) & ~is_sure


def is_undervisited(modes: Mapping[str, np.ndarray], bounds: np.ndarray) -> np.ndarray:
    """Return whether each mode may hold far more mass than its few visits show."""
    is_loose = bounds > thresholds.BOUND_EXCESS * modes["weight"] + MATTERS
    return is_loose & (modes["entries"] < thresholds.AMPLE_ENTRIES)


def _crossing(case: Case) -> Doubt | None:
    weights, entries, bounds = case.modes["weight"], case.modes["entries"], case.report.mode_bounds
    is_unsure = _is_slow(case, case.modes) | is_undervisited(case.modes, bounds)
    # Among very many modes, none need hold much mass alone.
    chance = 1 - weights @ weights
    fewest = thresholds.MIN_SWITCH_RATE * chance * case.info.region.size
    is_frozen = chance > 2 * MATTERS and entries.sum() < fewest
    doubtful = np.flatnonzero(is_unsure | (is_frozen & (weights > 0)))
    if not len(doubtful):
        return None
    worst = doubtful[np.argmin(entries[doubtful])]
    return Doubt(
        "rare_crossings",
        f"Chains rarely crossed between modes, so the mode weights can't be trusted. They entered "
        f"{'explanation' if case.sampler.fold.layers else 'mode'} {worst} {entries[worst]} times, "
        f"though it may hold up to {max(bounds[worst], weights[worst]):.1%} of the mass. Raise "
        "num_warmup and num_draws, or reparameterise so that the modes are closer to Gaussian.",
    )


def _switching(case: Case) -> Doubt | None:
    slow = [table["block"][0] for table in case.blocks if _is_slow(case, table).any()]
    if not slow:
        return None
    return Doubt(
        "rare_switches",
        f"Chains rarely switched between the wells of {len(slow)} blocks, such as that of "
        f"{slow[0]}, so their weights can't be trusted. Such blocks may depend strongly on one "
        "another. Raise num_draws, or use tempering.",
    )


def effective_sizes(mixing: Mixing, count: int) -> np.ndarray:
    """Return the ESS of each coordinate and then of the log density, among `count` draws."""
    # A log density may be flat, but a coordinate that never varies is stuck.
    stuck = np.append(np.zeros(len(mixing.ess) - 1), np.inf)
    # Tiny runs can look antithetic by chance.
    return np.minimum(np.where(np.isnan(mixing.ess), stuck, mixing.ess), count)


def wanted_sizes(target_ess: float, count: int) -> np.ndarray:
    """Return what a target asks of each of `count` such sizes."""
    return target_ess * np.append(np.ones(count - 1), thresholds.SECONDARY_SHARE)


def _mixing(case: Case) -> Doubt | None:
    names = [*case.evaluator.layout.coordinate_names(), "the log density"]
    sizes = effective_sizes(case.mixing, case.info.region.size)
    # No more is asked of a run than its own stopping rule asks.
    wanted = np.minimum(wanted_sizes(case.target_ess or np.inf, len(names)), thresholds.MIN_ESS)
    worst = np.argmin(sizes / wanted)
    rhats = np.nan_to_num(case.mixing.rhat, nan=1.0, posinf=np.inf)
    faults = []
    if rhats.max() > thresholds.MAX_RHAT:
        faults.append(f"R-hat is {rhats.max():.2f} for {names[rhats.argmax()]}")
    if sizes[worst] < wanted[worst]:
        faults.append(f"the effective sample size is {sizes[worst]:.0f} for {names[worst]}")
    if not faults:
        return None
    return Doubt(
        "poor_mixing",
        f"The chains have not mixed well: {' and '.join(faults)}. R-hat should be at most "
        f"{thresholds.MAX_RHAT}, and the effective sample size at least {wanted[worst]:.0f}. "
        "Raise num_draws and num_warmup, or reparameterise the model.",
    )


def _divergences(case: Case) -> Doubt | None:
    coordinates = case.sampler.coordinates
    is_rescaled = bool(coordinates and (coordinates.likelihoods or coordinates.drivers))
    return divergence_doubt(case.info, case.original_draws, case.target.layout, is_rescaled)


def _far_mass(case: Case) -> Doubt | None:
    """Return a doubt if luck found mass that no sample points to, since there may be more."""
    far = thresholds.far_distance(case.draws.shape[2])
    # A search from random starts has its own account.
    share = 0.0 if case.report.search.num_starts else _unforeseen_share(case, far)
    # Among angles, the straight way to a draw may cross a valley that chains go round.
    strays = 0.0 if case.sampler.fold.circles.layers else _stray_share(case, far / 2)
    if share < thresholds.MAX_UNFORESEEN and strays < thresholds.MAX_STRAYS:
        return None
    source = "start of the search" if case.report.search.num_starts else "approximate sample"
    return Doubt(
        "far_mass",
        f"{min(1, share + strays):.1%} of the draws lie far from every {source}, so other modes "
        f"may have been missed too. {_search_harder(case.report)}",
    )


def _unforeseen_share(case: Case, far: float) -> float:
    """Return the weight of the modes that no sample is near, or climbs to."""
    gaussians = case.sampler.gaussians

    def are_near(points: np.ndarray) -> np.ndarray:
        return np.array([gaussian.distances(points).min() < far for gaussian in gaussians])

    def share_outside(is_foreseen: np.ndarray) -> float:
        return case.modes["weight"][np.bincount(case.report.modes, is_foreseen) == 0].sum()

    is_foreseen = are_near(case.samples)
    if (share := share_outside(is_foreseen)) < thresholds.MAX_UNFORESEEN:
        return share
    # Widely spread samples, such as the prior's, vouch for the peaks among them that they climb to.
    rows, ends = _climbs_from_some(case, case.samples)
    # A prior may well be a little narrow, which for a sharp posterior is many of its own widths.
    low, high = case.samples.min(axis=0), case.samples.max(axis=0)
    nearby = np.clip(ends, 2 * low - high, 2 * high - low)
    # Under a map, an optimiser's end in a neck lies far out, and climbs to what is lower in θ.
    is_above = _unmapped_values(case, case.samples[rows]) > _unmapped_values(case, ends)
    is_foreseen |= are_near(np.where(is_above[:, None], ends, nearby))
    # An optimiser ends far above the mass, in a neck. With no valley between, it is the same mode.
    # The way there may bend, so it is also sought from where the mode's best point climbs to.
    logdensities, floors = (
        case.evaluator.values(case.samples),
        case.evaluator.values(case.report.best_points),
    )
    peaks = climb(case.evaluator, case.report.best_points, CLIMB_STEPS).points
    for k in np.flatnonzero(~is_foreseen):
        above = case.samples[logdensities > floors[k]]
        is_foreseen[k] = any(
            is_level(case.evaluator, above, end, floors[[k] * len(above)]).any()
            for end in (gaussians[k].mean, peaks[k])
        )
    return share_outside(is_foreseen)


def _climbs_from_some(case: Case, points: np.ndarray) -> tuple[slice, np.ndarray]:
    """Return as many of the rows as the budget allows, and the folded ends of climbs from them."""
    most = case.context.budget.afford(*thresholds.FORESIGHT_CLIMBS)
    rows = slice(None, None, -(-len(points) // most))
    return rows, case.sampler.fold.fold(climb(case.evaluator, points[rows], CLIMB_STEPS).points)


def _unmapped_values(case: Case, points: np.ndarray) -> np.ndarray:
    """Return the user's own log density, without the volume of any map."""
    return case.evaluator.values(points) - case.evaluator.density.to_original(points)[1]


def _stray_share(case: Case, far: float) -> float:
    """Return the share of draws that a valley parts from their region; a long tail has none."""
    points = case.draws.reshape(-1, case.draws.shape[2])
    count = min(len(points), case.context.budget.afford(*thresholds.STRAY_PROBES))
    rows = np.linspace(0, len(points) - 1, count).astype(int)
    owners, logdensities = np.ravel(case.info.region)[rows], np.ravel(case.info.logdensity)[rows]
    strays = 0.0
    for k in np.unique(owners):
        best_point, own = case.report.best_points[k], points[rows[owners == k]].astype(float)
        is_far = case.sampler.regions[k].gaussian.distances(own) > far
        floors = np.minimum(logdensities[owners == k][is_far], case.evaluator.values(best_point))
        strays += _count_parted(case, own[is_far], best_point, floors - thresholds.STRAY_VALLEY)
    return strays / len(rows)


def _count_parted(case: Case, points: np.ndarray, end: np.ndarray, floors: np.ndarray) -> float:
    """Return how many points have no way to `end` above their floors, straight or after a climb."""
    rows = np.flatnonzero(~is_level(case.evaluator, points, end, floors))
    if not len(rows):
        return 0.0
    some, tops = _climbs_from_some(case, points[rows])
    return len(rows) * float(np.mean(~is_level(case.evaluator, tops, end, floors[rows[some]])))


def _unsettled(report: WarmupReport) -> Doubt | None:
    if not report.is_rising:
        return None
    return Doubt(
        "unsettled",
        "The warm-up ended while some chains were still moving toward more mass, so a mode may be "
        "missing or misjudged. Raise num_warmup, and check that the posterior is proper.",
    )


def _crowding(report: WarmupReport) -> Doubt | None:
    if not report.num_ignored:
        return None
    return Doubt(
        "too_many_modes",
        f"There are more modes than the warm-up had room or time for. {report.num_ignored} have no "
        "region of their own, so only local moves can reach them. Raise num_warmup; or, if they "
        "are copies of one another, remove the symmetry with a constraint; or, if the model has "
        "more units or components than its data need, use fewer; or use tempering.",
    )


def _clipping(case: Case) -> Doubt | None:
    clips = case.target.model.clips if case.target.model else None
    if clips is None:
        return None
    is_mapped = case.sampler.coordinates is not None
    evaluator = case.evaluator.using(case.target.density) if is_mapped else case.evaluator
    return clipping_doubt(evaluator, clips, case.original_draws)


def _precision(case: Case) -> Doubt | None:
    gaussians = case.sampler.gaussians
    count = min(
        case.context.budget.afford(*thresholds.ROUNDING_PROBES), most_probes(case.context.size)
    )
    fn = case.target.logdensity_fn
    return precision_doubt(fn, case.evaluator, gaussians, case.draws, case.info, count)
