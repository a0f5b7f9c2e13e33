"""The one loop of the warm-up: propose, sample, refit and prune."""

import dataclasses
from collections.abc import Callable

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._warmup.admit import admit_seeds
from gamcmc_jax._warmup.pool import pooled
from gamcmc_jax._warmup.prune import prune, with_stale_marked
from gamcmc_jax._warmup.recover import recover_modes
from gamcmc_jax._warmup.refit import refit
from gamcmc_jax._warmup.salvage import salvaged
from gamcmc_jax._warmup.sample import is_free, sample_window, youngest
from gamcmc_jax._warmup.slabs import add_slabs, refit_slabs
from gamcmc_jax._warmup.split import split_regions, without_harmful_cuts
from gamcmc_jax._warmup.state import Candidate, Race, log_shares
from gamcmc_jax._warmup.surprises import follow_surprises
from gamcmc_jax._warmup.tails import follow_tails

# Each is asked when all candidates are steady and those before it have nothing to add.
Proposer = Callable[[Context, Race], Race]
PROPOSERS: tuple[Proposer, ...] = (
    admit_seeds,
    follow_surprises,
    recover_modes,
    refit_slabs,
    add_slabs,
    follow_tails,
    split_regions,
)


def run_race(
    context: Context, race: Race, watch: Callable[[Race], object] = id, rough_level: int = 0
) -> Race:
    """Give the race when no proposer has anything to add, or the budget is spent.

    `watch` sees each state. With a `rough_level`, it ends when its first candidates reach that.
    """
    fallback, has_tried_pooling = race, False
    level = rough_level or thresholds.POOL_LEVEL
    with context.evaluator.timer.interruptible():
        while True:
            are_fitted = all(c.is_steady or c.level >= level for c in race.candidates)
            if race.candidates and are_fitted and not has_tried_pooling:
                has_tried_pooling = True
                if rough_level:
                    return race
                if whole := pooled(context, race):
                    return whole
            if not youngest(race.candidates):
                race = without_harmful_cuts(race)
            is_spent = context.budget.is_spent()
            if not youngest(race.candidates) and not (is_spent and race.candidates):
                race = _propose(context, race)
            if not youngest(race.candidates) or (is_spent and all(map(_is_ready, race.candidates))):
                return race
            watch(race)
            if not fallback.candidates or all(c.draws.num_chains for c in race.candidates):
                fallback = race
            race = _advance(context, race)
    return salvaged(fallback)  # time ran out


def _is_ready(candidate: Candidate) -> bool:
    """Say whether it has a mass and a step size for its fit, which it needs at any cost."""
    return bool(candidate.draws.num_chains and candidate.level > 1 and not is_free(candidate))


def _propose(context: Context, race: Race) -> Race:
    """Give the race with the candidates of the first proposer that has any to add."""
    for proposer in PROPOSERS:
        turns = (*race.turns, (proposer, context.evaluator.total))
        race = proposer(context, race)
        if youngest(race.candidates):
            return dataclasses.replace(race.having(with_stale_marked(race.candidates)), turns=turns)
    return race


def _advance(context: Context, race: Race) -> Race:
    """Give the race after its youngest candidates are sampled and refitted, and all are pruned."""
    candidates, rows = list(race.candidates), youngest(race.candidates)
    for k, sampled in zip(
        rows, sample_window(context, race.found.fold, candidates, rows), strict=True
    ):
        candidates[k] = refit(context, *sampled, race.candidates)
    if all(candidate.draws.num_chains for candidate in candidates):
        candidates = prune(context, candidates)
        context.show_modes(int(np.sum(log_shares(candidates) > np.log(thresholds.LIGHT))))
    return race.having(candidates)
