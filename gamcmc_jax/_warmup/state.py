"""The state of the race."""

import dataclasses
import enum
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gamcmc_jax._base import thresholds
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._kernels.sampler import Moves
from gamcmc_jax._modes.search import SearchResult
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._regions.fit import Draws
from gamcmc_jax._regions.gaussian import Gaussian
from gamcmc_jax._regions.masses import Mass
from gamcmc_jax._regions.mixture import Mixture

_MAX_SHAPE_NUMBERS = 5e7
_UNSAMPLED = Draws(np.empty((0, 0)), np.empty(0), 0, False)


class Kind(enum.Enum):
    PEAK = enum.auto()
    BODY = enum.auto()  # broad ground that is not a peak, and may prove part of another candidate
    PIECE = enum.auto()  # cut from a mode on purpose; its Gaussian stays as it is
    POOL = enum.auto()  # stands for many peaks, among which its chains wander freely


class Trend(NamedTuple):
    """How a candidate's fits have changed from window to window."""

    log_masses: tuple[float, ...] = ()  # a rough one after each window
    rise: float = 0.0  # how far the last of those passed the earlier ones
    streak: int = 0  # of windows in which it did
    divergence: float = np.inf  # Fisher's, between the draws and the Gaussian that made them


@dataclasses.dataclass(frozen=True, eq=False)
class Candidate:
    """A region, and what its chains found in their latest window."""

    kind: Kind
    gaussian: Gaussian
    starts: np.ndarray  # [any, p], for its chains
    step_size: float
    length: float = thresholds.TRAJECTORY  # of the longest trajectory
    log_share_bound: float = 0.0  # the greatest log share of the mass that it may come to hold
    seed: Seed | None = None
    age: int = 0  # the times that it has been refitted
    is_steady: bool = False
    draws: Draws = _UNSAMPLED
    mass: Mass = Mass(np.nan, np.nan, np.nan, np.nan)  # noqa: RUF009 (a tuple can't change)
    trend: Trend = Trend()  # noqa: RUF009
    ess: float = 0.0  # for each step, of what mixes slowest
    own_share: float = 1.0  # its mean responsibility for its draws, when they were made
    least_mass: float = -np.inf  # the best lower bound on its log mass, from windows with no rival

    @classmethod
    def of(cls, seed: Seed, fold: Fold) -> "Candidate":
        kind = Kind.PEAK if seed.is_peak else Kind.BODY
        step_size = thresholds.first_step_size(len(seed.point))
        trend = Trend((seed.score,) if seed.is_peak else ())
        gaussian = seed.gaussian.with_angles(fold.is_periodic)
        return cls(kind, gaussian, seed.starts, step_size, seed=seed, trend=trend)

    @property
    def level(self) -> int:
        """Give its place in the schedule of windows. One made from draws skips the first few."""
        skipped = {Kind.PIECE: thresholds.PIECE_LEVEL, Kind.POOL: thresholds.POOL_LEVEL}
        return self.age + skipped.get(self.kind, 0)

    @property
    def num_steps(self) -> float:
        return self.length / self.step_size

    @property
    def efficiency(self) -> float:
        """Effective draws for each gradient, by local moves alone."""
        return self.ess / (1 + self.num_steps / 2)

    def is_fringe(self, log_share: float) -> bool:
        """Say whether it is light and borders on others, whose chains reach what it holds."""
        return bool(
            log_share < np.log(thresholds.FRINGE_SHARE) and self.own_share < 1 - thresholds.MATTERS
        )


class Proven(NamedTuple):
    """Moves that served an earlier run of the same regions, which stands in for their trial."""

    moves: Moves
    ess: float
    mode_ess: float


@dataclasses.dataclass(frozen=True, eq=False)
class Race:
    found: SearchResult
    samples: np.ndarray  # the user's, not all of which the search has climbed from
    candidates: tuple[Candidate, ...] = ()
    admitted: frozenset[int] = frozenset()  # seeds, by their place in `found`
    num_probed: int = 0  # how many of those had been admitted at the last look for surprises
    excess: float = 0.0  # the most by which a seed's mass has passed its score
    turns: tuple[tuple[Callable, int], ...] = ()  # proposers that added some, and when they began
    uncut: tuple[Candidate, ...] = ()  # the candidates before any was split
    undone: "Race | None" = None  # as it was before a round of cuts that is yet to be judged
    may_cut: bool = True
    may_add_tails: bool = True
    num_pooled: int = 0  # candidates that gave way to one region for all
    proven: Proven | None = None
    leads: tuple[np.ndarray, ...] = ()  # points that may be in modes whose seeds a map has dropped

    def count_turns(self, proposer: Callable) -> int:
        return sum(earlier is proposer for earlier, _ in self.turns)

    def having(self, candidates: Sequence[Candidate]) -> "Race":
        return dataclasses.replace(self, candidates=tuple(candidates))


def room_for(size: int) -> int:
    """Give the most regions whose shapes fit in memory."""
    return int(np.clip(_MAX_SHAPE_NUMBERS // (size * min(size, 400)), 8, thresholds.MAX_REGIONS))


def log_shares(candidates: Sequence[Candidate], bound: str = "estimate") -> np.ndarray:
    """Give each one's log share of the mass; or, for "upper", the most that it might be."""
    others = [getattr(c.mass, "lower" if bound == "upper" else bound) for c in candidates]
    own = np.array([getattr(candidate.mass, bound) for candidate in candidates])
    return np.minimum(own - np.logaddexp.reduce(others), 0)


def log_total(candidates: Sequence[Candidate]) -> float:
    return float(np.logaddexp.reduce([candidate.mass.estimate for candidate in candidates]))


def mean_overlap(candidates: Sequence[Candidate]) -> float:
    """Give how well the Gaussians fit, from 0 to 1, with each weighed by its mass."""
    return float(np.exp(log_shares(candidates)) @ [own.mass.overlap for own in candidates])


def pooled_draws(
    rng: np.random.Generator, candidates: Sequence[Candidate], count: int
) -> np.ndarray:
    """Give draws of all of them, weighed by the lower bounds, which no poor fit inflates."""
    owners = rng.choice(len(candidates), count, p=softmax([c.mass.lower for c in candidates]))
    return np.stack([rng.choice(candidates[k].draws.points) for k in owners])


def predicted(candidates: Sequence[Candidate], points: np.ndarray) -> np.ndarray:
    """Give the log Π that their Gaussians and masses predict, at [..., p] points."""
    if not points.size:
        return np.empty(points.shape[:-1])
    mixture = mixture_of(candidates, log_shares(candidates))
    return log_total(candidates) + mixture.logdensities(points)


def weighted_quantile(
    values: Sequence[float] | np.ndarray, log_weights: np.ndarray, share: float
) -> float:
    """Give the value that suits this `share` of the mass."""
    weights = np.exp(log_weights - log_weights.max())
    return float(np.quantile(values, share, weights=weights, method="inverted_cdf"))


def mixture_of(candidates: Sequence[Candidate], log_weights: np.ndarray | None = None) -> Mixture:
    """Give their Gaussians, by default weighted by their bounds so that a poor fit keeps ground."""
    if log_weights is None:
        log_weights = np.array([candidate.log_share_bound for candidate in candidates])
    return Mixture(
        [candidate.gaussian for candidate in candidates],
        np.maximum(log_weights, thresholds.MIN_LOG_WEIGHT),
    )


def own_share_of(mixture: Mixture, number: int, draws: Draws) -> float:
    """Give one candidate's mean responsibility for its draws."""
    points = draws.points[:: -(-len(draws.points) // thresholds.SHARE_DRAWS)]
    return float(np.exp(mixture.log_responsibilities(points)[:, number]).mean())
