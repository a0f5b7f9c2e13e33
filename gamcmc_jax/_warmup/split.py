"""Propose: the halves of a curved or skewed region, by EM on its own draws."""

import dataclasses

import numpy as np
from scipy.special import expit

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._regions.fit import fit_moments
from gamcmc_jax._warmup.state import Candidate, Kind, Race, log_shares, mean_overlap, room_for


def split_regions(context: Context, race: Race) -> Race:
    """Give the race with its worst-fitting regions cut in two, and their neighbours refitted."""
    if not _is_worth_a_round(context, race):
        return race
    candidates, uncut = race.candidates, race.uncut or race.candidates
    limit = min(room_for(context.size), max(2 * len(uncut), thresholds.most_pieces(context.size)))
    shares, room = log_shares(candidates), limit - len(candidates)
    # The square root gives tails a turn: they hold little mass, but chains stick in them.
    needs = np.exp(shares / 2) * [1 - candidate.mass.overlap for candidate in candidates]
    pieces = []
    for k in np.argsort(-needs, kind="stable"):
        whole = dataclasses.replace(candidates[k], log_share_bound=shares[k])
        is_heavy = shares[k] > np.log(thresholds.MIN_SPLIT_SHARE)
        is_poor = is_heavy and whole.mass.overlap < thresholds.GOOD_OVERLAP
        points = whole.gaussian.whiten(whole.draws.points)
        halves = _halves(points) if is_poor and room > 0 else None
        if halves is not None:
            pieces += [piece_of(context, whole, half) for half in (halves, 1 - halves)]
            room -= 1
        elif whole.own_share < thresholds.UNBORDERED:
            pieces.append(piece_of(context, whole, np.ones(len(points))))
        else:
            pieces.append(whole)
    if len(pieces) == len(candidates):
        return race
    return dataclasses.replace(race, candidates=tuple(pieces), uncut=uncut, undone=race)


def without_harmful_cuts(race: Race) -> Race:
    """Give the race as it was, and done with cuts, if its last round of them fits clearly worse.

    Each of many regions has few draws, and a piece can't use their gradients.
    """
    if race.undone is None:
        return race
    loss = mean_overlap(race.undone.candidates) - mean_overlap(race.candidates)
    if loss < thresholds.MAX_SPLIT_LOSS:
        return dataclasses.replace(race, undone=None)
    return dataclasses.replace(race.undone, turns=race.turns, may_cut=False)


def _is_worth_a_round(context: Context, race: Race) -> bool:
    rounds = race.count_turns(split_regions)
    is_done = not race.may_cut or rounds >= thresholds.MAX_SPLIT_ROUNDS
    if is_done or context.size > thresholds.MAX_SPLIT_SIZE:
        return False
    before = race.uncut or race.candidates
    num_heavy = np.sum(log_shares(before) > np.log(thresholds.MATTERS))
    efficiency = np.exp(log_shares(before)) @ [candidate.efficiency for candidate in before]
    began = min((at for proposer, at in race.turns if proposer is split_regions), default=np.inf)
    allowed = thresholds.SPLIT_ALLOWANCES * context.budget.allowance
    if context.evaluator.total - began > allowed + thresholds.SPLIT_ESS / (efficiency + 1e-9):
        return False
    overlap = mean_overlap(race.candidates)
    if race.uncut:
        return overlap < thresholds.ENOUGH_OVERLAP
    # One mode that local moves mix well needs no jumps.
    needs_jumps = bool(num_heavy != 1 or efficiency < thresholds.SLOW_EFFICIENCY)
    return needs_jumps and overlap < thresholds.POOR_OVERLAP


def piece_of(context: Context, whole: Candidate, weights: np.ndarray) -> Candidate:
    """Give a new candidate for the draws of `whole`, with these weights."""
    points = whole.draws.points
    return Candidate(
        kind=Kind.PIECE,
        gaussian=fit_moments(whole.gaussian, points, weights),
        starts=context.rng.choice(points, thresholds.MAX_STARTS, p=weights / weights.sum()),
        step_size=whole.step_size,
        length=thresholds.TRAJECTORY,
        log_share_bound=whole.log_share_bound + np.log(weights.mean()),
    )


def train_and_test(points: np.ndarray) -> list[np.ndarray]:
    """Give draws to fit, and others to hold out. They are stored chain after chain."""
    return np.split(points, [2 * len(points) // 3])


def _halves(points: np.ndarray) -> np.ndarray | None:
    """Give each draw's probability of the first of two Gaussians, or None if one does as well."""
    rows = points[:: -(-len(points) // thresholds.MAX_EM_DRAWS)]
    size = rows.shape[1]
    train, test = train_and_test(rows)
    memberships = _first_guesses(train)
    for _ in range(thresholds.EM_STEPS):
        terms = _log_terms(train, memberships, train)
        memberships = expit(terms[:, 0] - terms[:, 1])
    whole = _log_terms(train, np.full((1, len(train)), 0.5), test)
    both = _log_terms(train, memberships, test)
    gains = np.logaddexp(both[:, 0], both[:, 1]) - np.logaddexp(whole[:, 0], whole[:, 1])

    scores = np.clip(gains, -thresholds.MAX_DRAW_GAIN, thresholds.MAX_DRAW_GAIN).mean(axis=1)
    smaller = np.minimum(memberships.sum(axis=1), (1 - memberships).sum(axis=1))
    scores[smaller < thresholds.least_piece(size)] = -np.inf
    if not scores.max() > thresholds.MIN_SPLIT_GAIN:
        return None
    terms = _log_terms(train, memberships[[np.argmax(scores)]], points)
    return expit(terms[0, 0] - terms[0, 1])


def _first_guesses(points: np.ndarray) -> np.ndarray:
    """Give [3, n] cuts: across a bend or skew, across the flattest axis, and core from tails."""
    centred = points - points.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred / len(points))
    standard = centred @ vectors / np.sqrt(np.maximum(values, 1e-12))
    squares = np.sum(standard**2, axis=1)
    third = np.concatenate([(standard.T * column) @ standard for column in standard.T])
    bend = np.linalg.eigh(third.T @ third)[1][:, -1]
    flat = np.linalg.eigh((standard.T * squares) @ standard)[1][:, 0]
    return expit(4 * np.stack([standard @ bend, standard @ flat, squares - np.median(squares)]))


def _log_terms(train: np.ndarray, memberships: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Give log w N at `points` as [guess, 2, point], for two Gaussians fitted to each guess."""
    weights = np.stack([memberships, 1 - memberships], axis=1) + 1e-9
    totals = weights.sum(axis=-1)[..., None, None]
    means = weights[..., None, :] @ train / totals
    spreads = (train.T * weights[..., None, :]) @ train / totals - means.mT @ means
    size = train.shape[1]
    spreads += np.eye(size) * (np.abs(spreads) * np.minimum(size / totals, 1) + 1e-6)
    inverses = np.linalg.inv(np.linalg.cholesky(spreads))
    whitened = inverses @ points.T - inverses @ means.mT
    log_determinants = np.log(np.diagonal(inverses, axis1=-2, axis2=-1)).sum(axis=-1)
    constants = np.log(totals[..., 0] / len(train)) + log_determinants[..., None]
    return constants - np.einsum("...in,...in->...n", whitened, whitened) / 2
