"""Choosing the moves by short runs of free chains, for effective draws per evaluation."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gamcmc_jax._chains.cycle import CycleState
from gamcmc_jax._warmup.runner import Moves, Region, Runner, retune
from gamcmc_jax._warmup.window import Survey, leapfrog_steps, log_shares

_PILOT_DRAWS = 1280  # over all chains
_MAX_LEAPFROG_STEPS = 128
_BRIDGE_STEPS = (4, 8, 16, 32, 64, 128)
GOOD_ESS = 0.35  # for each step


class Trial(NamedTuple):
    moves: Moves
    ess: float  # for each step, of what mixes slowest
    mode_ess: float  # the same, of mode membership alone
    divergent: float  # the share of steps

    @property
    def efficiency(self) -> float:
        # Divergences mean ground that chains can't reach, which no effective sample size shows.
        return self.ess / self.moves.cost / (1 + 200 * self.divergent)


def weighted_regions(surveys: Sequence[Survey]) -> list[Region]:
    shares = log_shares(surveys)
    return [dataclasses.replace(s.region, log_weight=shares[k]) for k, s in enumerate(surveys)]


def starting_states(runner: Runner, surveys: Sequence[Survey], num_chains: int) -> CycleState:
    """Free chains, spread over the regions in proportion to mass."""
    levels = (runner.rng.permutation(num_chains) + runner.rng.random()) / num_chains
    totals = np.cumsum(np.exp(log_shares(surveys)))
    owners = np.searchsorted(totals[:-1], levels * totals[-1])
    return runner.states(np.stack([runner.rng.choice(surveys[k].draws.points) for k in owners]))


class Pilot:
    """Trials of different moves, all on the same regions and from the same starts."""

    def __init__(self, runner: Runner, surveys: Sequence[Survey], modes: np.ndarray) -> None:
        self.runner, self.surveys, self.modes = runner, surveys, modes
        regions = weighted_regions(surveys)
        self.weights = np.exp(log_shares(surveys))
        self.step_sizes = np.array([region.step_size for region in regions])
        local = Moves(leapfrog_steps(self.step_sizes, self.weights, _MAX_LEAPFROG_STEPS))
        self.cycle = runner.cycle(regions, local)
        self.starts = starting_states(runner, surveys, runner.batch)

        self.trials = [self._try(local._replace(num_jumps=1, correlation=0.0))]
        if self.best.ess < 0.8 and len(regions) > 1:
            self.trials.append(self._try(local._replace(num_jumps=1)))
        if self.best.ess < GOOD_ESS:
            # Independent jumps are cheap beside a long trajectory, so try leaning on them.
            short = min(local.max_leapfrog_steps, 8)
            self.trials.append(self._try(Moves(short, num_jumps=4, correlation=0.0)))

    @property
    def best(self) -> Trial:
        return max(self.trials, key=lambda trial: trial.efficiency)

    def try_costly_moves(self) -> None:
        """Longer trajectories if mixing within modes is slow, and bridges if between them is."""
        best = self.best
        if best.ess < min(GOOD_ESS, 0.7 * best.mode_ess):
            longer = min(3 * self.trials[0].moves.max_leapfrog_steps, _MAX_LEAPFROG_STEPS)
            self.trials.append(self._try(best.moves._replace(max_leapfrog_steps=longer)))
        if self.best.mode_ess >= GOOD_ESS:
            return
        stiff = np.quantile(self.step_sizes, 0.2, weights=self.weights, method="inverted_cdf")
        base = self.trials[0].moves._replace(correlation=1.0, bridge_step_size=0.7 * stiff)
        for bridge_steps in _BRIDGE_STEPS:
            trial = self._try(base._replace(bridge_steps=bridge_steps))
            self.trials.append(trial)
            # Even perfect mixing could not make a longer bridge pay, or this one is well past it.
            is_past = trial.mode_ess > 0.1 and trial.efficiency < 0.8 * self.best.efficiency
            if is_past or self.best.efficiency * trial.moves.cost > 0.5:
                break

    def _try(self, moves: Moves) -> Trial:
        num_steps = max(10, _PILOT_DRAWS // self.runner.batch)
        _, points, info = self.runner.run(retune(self.cycle, moves), self.starts, num_steps)
        values = np.dstack([points, info.logdensity]).astype(float)
        mode_ess = _mode_ess(self.modes[info.region], np.bincount(self.modes, self.weights))
        ess = min(mode_ess, _coordinate_ess(values))
        return Trial(moves, ess, mode_ess, float(np.mean(info.is_divergent)))


def _ess(lag_one: np.ndarray, lag_two: np.ndarray) -> float:
    """The least, as if autoregressive. Lag two exposes chains that only hop to and fro."""
    correlation = min(max(np.max(lag_one), np.sqrt(max(np.max(lag_two), 0))), 1 - 1e-6)
    return float((1 - correlation) / (1 + correlation))


def _coordinate_ess(values: np.ndarray) -> float:
    values = np.clip(values, -1e30, 1e30)
    variances = values.var(axis=(0, 1))
    is_varying = variances > 0
    if not is_varying.any():
        return 1e-6
    values, variances = values[..., is_varying], variances[is_varying]
    # The greatest of many noisy correlations is high by chance alone.
    chance = np.sqrt(2 * np.log(1 + values.shape[2]) / values[..., 0].size)
    lags = [np.mean((values[:, k:] - values[:, :-k]) ** 2, axis=(0, 1)) / 2 for k in (1, 2)]
    return _ess(*(1 - (1 + chance) * lag / variances for lag in lags))


def _mode_ess(labels: np.ndarray, weights: np.ndarray) -> float:
    """From how often chains switch mode, against how often independent draws would.

    Each mode with enough mass to judge is judged alone, and the rest together.
    """
    is_judged = weights * labels.size > 50
    chances = weights * (1 - weights)

    def correlations(lag: int) -> np.ndarray:
        is_switch = labels[:, lag:] != labels[:, :-lag]
        ends = np.concatenate([labels[:, lag:][is_switch], labels[:, :-lag][is_switch]])
        switches = np.bincount(ends, minlength=len(weights)) / (2 * is_switch.size)
        found = np.append(switches[is_judged], switches[~is_judged].sum())
        wanted = np.append(chances[is_judged], chances[~is_judged].sum())
        is_telling = wanted * is_switch.size > 10
        return np.append(1 - found[is_telling] / wanted[is_telling], 0.0)

    return _ess(correlations(1), correlations(2))
