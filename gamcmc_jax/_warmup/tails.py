"""Propose: what lies far out along one coordinate, such as a well or an empty component's tail.

A probe that widens every coordinate leaves the mass along all of them, and so misses these.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._regions.fit import Draws
from gamcmc_jax._warmup.chains import run_window
from gamcmc_jax._warmup.sample import count_chains
from gamcmc_jax._warmup.state import Candidate, Kind, Race, log_shares, mixture_of, predicted
from gamcmc_jax._warmup.surprises import count_probes, with_peaks_from

_BLOCK = 2048


class _Points(NamedTuple):
    points: np.ndarray  # [n, p], folded
    logdensities: np.ndarray
    owners: np.ndarray  # the candidate that each came from
    shares: np.ndarray  # of the mass, that each stands for

    def at(self, rows: np.ndarray) -> "_Points":
        return _Points(*(field[rows] for field in self))


def follow_tails(context: Context, race: Race) -> Race:
    """Give the race with candidates for the mass that long steps along one coordinate reach."""
    turns = race.count_turns(follow_tails)
    if race.uncut or not race.may_add_tails or turns >= thresholds.MAX_TAIL_TURNS:
        return race
    draws = _draws_of(race)
    # A step from a draw that is itself far out says nothing of the coordinate that it is along.
    landings = _probed(context, race, draws.at(_excesses(race, draws) < thresholds.SURPRISE))
    landings = landings.at(_excesses(race, landings) > thresholds.FAR_EXCESS)
    if landings.shares.sum() < thresholds.LIGHT:
        return race
    order = np.argsort(context.rng.exponential(size=len(landings.shares)) / landings.shares)
    followed = with_peaks_from(context, race, *landings.at(order[: thresholds.KEPT_PROBES])[:2])
    if followed.candidates != race.candidates:
        return followed
    tails = _slow_tails(context, race, _in_tails(context, race, landings))
    return dataclasses.replace(followed.having([*race.candidates, *tails]), may_add_tails=not tails)


def _draws_of(race: Race) -> _Points:
    """Give the draws of all candidates, chain after chain."""
    draws = [own.draws for own in race.candidates]
    counts = np.array([len(own.points) for own in draws])
    owners = np.repeat(np.arange(len(draws)), counts)
    return _Points(
        np.vstack([own.points for own in draws]),
        np.concatenate([own.logdensities for own in draws]),
        owners,
        (np.exp(log_shares(race.candidates)) / counts)[owners],
    )


def _excesses(race: Race, found: _Points | Draws) -> np.ndarray:
    """Give how far log Π exceeds what the regions predict."""
    return found.logdensities - predicted(race.candidates, found.points)


def _probed(context: Context, race: Race, draws: _Points) -> _Points:
    """Give those ends of steps from the draws that have any mass. The lengths are log-uniform."""
    rng, size, fold = context.rng, context.size, race.found.fold
    widths = np.stack([1 / own.gaussian.stiffnesses() for own in race.candidates])
    low, high = np.log(thresholds.TAIL_REACH)
    if context.evaluator.is_adaptive:  # whose solver an absurd point would hold up
        high = low + np.log(thresholds.NEAR_WIDENING)
    count = int(thresholds.TAIL_PROBE_SHARE * count_probes(context))
    block, found = min(max(_BLOCK, context.evaluator.wide_batch), count), [draws.at(np.arange(0))]
    for _ in range(count // block if draws.shares.any() else 0):
        starts = draws.at(rng.choice(len(draws.shares), block, p=draws.shares / draws.shares.sum()))
        axes, lengths = rng.integers(size, size=block), np.exp(rng.uniform(low, high, block))
        steps = rng.choice([-1, 1], block) * lengths * widths[starts.owners, axes]
        starts.points[np.arange(block), axes] += steps
        points = fold.symmetries.fold(starts.points)
        rows = np.flatnonzero(fold.contains(points))
        values = context.evaluator.values(points[rows])
        # Importance along the line, against a Gaussian's mass there. No end outweighs its start.
        rates = np.exp(np.minimum(values - starts.logdensities[rows], 0))
        shares = rates * lengths[rows] * (high - low) / np.sqrt(np.pi) * size / count
        ends = _Points(points[rows], values, starts.owners[rows], shares)
        found.append(ends.at(shares > thresholds.NEGLIGIBLE / count))
    return _Points(*map(np.concatenate, zip(*found, strict=True)))


def _in_tails(context: Context, race: Race, landings: _Points) -> list[Candidate]:
    """Give copies of the regions that start in their tails, for the tails that hold mass.

    A tail is one side of one coordinate, and may adjoin several regions.
    """
    mixture = mixture_of(race.candidates, log_shares(race.candidates))
    owners = mixture.log_responsibilities(landings.points).argmax(axis=1)
    sides = np.zeros_like(owners)
    for k in np.unique(owners):
        gaussian = race.candidates[k].gaussian
        offsets = (gaussian.nearest(landings.points[owners == k]) - gaussian.mean) / gaussian.scales
        sides[owners == k] = np.hstack([offsets, -offsets]).argmax(axis=1)
    is_heavy = np.bincount(sides, landings.shares)[sides] > thresholds.MIN_TAIL_SHARE
    groups = np.unique(np.stack([owners, sides]), axis=1, return_inverse=True)[1]
    totals, copies = np.bincount(groups, landings.shares * is_heavy), []
    for group in np.argsort(-totals)[: context.budget.afford(*thresholds.TAILS)]:
        own, parent = landings.at(groups == group), race.candidates[owners[groups == group][0]]
        # Where no jump is accepted, a piece would only add a border.
        has_jumps = parent.mass.overlap > thresholds.HOPELESS_OVERLAP
        if totals[group] > thresholds.MIN_SPLIT_SHARE and has_jumps:
            starts = context.rng.choice(
                own.points, thresholds.MAX_STARTS, p=own.shares / own.shares.sum()
            )
            bound = min(np.log(totals[group]), 0)
            copies.append(dataclasses.replace(parent, starts=starts, log_share_bound=bound))
    return copies


def _slow_tails(context: Context, race: Race, copies: list[Candidate]) -> list[Candidate]:
    """Give a piece for each tail that local moves are slow to leave, and so as slow to enter.

    Jumps within the regions would give the bulk its ESS long before chains had been there.
    """
    if not copies:
        return []
    fold = race.found.fold
    windows = run_window(
        context,
        fold,
        copies,
        lambda points: np.where(fold.contains(points), 0, -np.inf),
        (2 * count_chains(context, 2 * len(copies)), thresholds.TAIL_STEPS),
        thresholds.MAX_LEAPFROG_STEPS,
    )
    pieces = []
    for copy, window in zip(copies, windows, strict=True):
        is_far = _excesses(race, window.draws) > thresholds.FAR_EXCESS
        if is_far.mean() > thresholds.TAIL_STAYERS:
            points = window.draws.points[is_far]
            pieces.append(_piece(context, copy, points))
    return pieces


def _piece(context: Context, copy: Candidate, points: np.ndarray) -> Candidate:
    """Give a piece for these few draws: its region's shape, moved to them and wide enough."""
    parent = copy.gaussian
    mean, spreads = points.mean(axis=0), points.std(axis=0)
    scales = np.maximum(np.maximum(np.abs(mean - parent.mean) / 3, spreads), parent.scales)
    return Candidate(
        kind=Kind.PIECE,
        gaussian=dataclasses.replace(parent, mean=mean, scales=scales),
        starts=context.rng.choice(points, thresholds.MAX_STARTS),
        step_size=thresholds.first_step_size(context.size),
        log_share_bound=copy.log_share_bound,
    )
