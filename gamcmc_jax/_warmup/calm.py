"""Shorter local steps, for posteriors with stiff corners that tuning by acceptance overlooks."""

import numpy as np

from gamcmc_jax._warmup.pilot import MAX_LEAPFROG_STEPS, Pilot
from gamcmc_jax._warmup.runner import Moves, retune

_CALM = 0.002  # the share of trajectories that may diverge
_MAX_HALVINGS = 2
_NUM_STEPS = 100  # longer than a trial, since chains find a corner rarely and then stay in it


def calmed(pilot: Pilot) -> tuple[Moves, float]:
    """The best moves and a factor for the step sizes, halved for as long as divergences fall."""
    moves, factor = pilot.best.moves, 1.0
    if not any(trial.divergent for trial in pilot.trials):
        return moves, factor

    def divergent_share(moves: Moves, factor: float) -> float:
        cycle = retune(pilot.cycle, moves, factor * pilot.step_sizes)
        return float(np.mean(pilot.runner.run(cycle, pilot.starts, _NUM_STEPS)[2].is_divergent))

    share = divergent_share(moves, factor)
    for _ in range(_MAX_HALVINGS):
        if share <= _CALM:
            break
        count = min(2 * moves.max_leapfrog_steps, MAX_LEAPFROG_STEPS)
        finer = moves._replace(max_leapfrog_steps=count)
        finer_share = divergent_share(finer, factor / 2)
        if finer_share > 0.8 * share:  # as at a cliff, which no step size helps
            break
        moves, factor, share = finer, factor / 2, finer_share
    return moves, factor
