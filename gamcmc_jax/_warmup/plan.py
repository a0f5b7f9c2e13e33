"""The run that a warm-up is for: how its chains are grouped, and the work in one draw."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.timer import Timer
from gamcmc_jax._chains.devices import round_up
from gamcmc_jax._chains.tuned import count_host_steps
from gamcmc_jax._compat.settings import is_on_cpu
from gamcmc_jax._kernels.sampler import Sampler
from gamcmc_jax._warmup import pilot
from gamcmc_jax._warmup.trials import Trial


class Plan(NamedTuple):
    num_chains: int
    num_steps: int | None  # of each chain; None if it runs to a target
    target_ess: int | None
    mesh: Mesh | None  # this process's devices

    @property
    def wanted_ess(self) -> float:
        """What the run is for; with no end in view, as much as a usual run gives."""
        return self.target_ess or thresholds.GOOD_ESS * self.num_chains * (self.num_steps or 1000)

    @property
    def usual_steps(self) -> int:
        """The steps of all chains, up to the default: a longer run should get no cheaper draws."""
        return min(self.num_chains, 64) * min(self.num_steps or 0, 1000)


def group_size_for(evaluator: Evaluator, plan: Plan) -> int:
    """Give the chains in a group: few enough to share among cores, yet worth a call's overhead."""
    if plan.mesh is not None or not is_on_cpu() or evaluator.density.code.has_callback:
        return 0
    least = 4 if evaluator.row_seconds > thresholds.COSTLY_ROW_SECONDS else 16
    wanted = max(least, plan.num_chains // 16)
    if evaluator.row_seconds <= thresholds.CHEAP_ROW_SECONDS:
        wanted *= 2
    return min(wanted, max(4, plan.num_chains // 2), plan.num_chains)


def count_trial_chains(evaluator: Evaluator, group_size: int, plan: Plan) -> int:
    """Give the chains for trials, in the run's own shape unless that has too few or too many."""
    wanted = int(np.clip(2 * evaluator.batch, *thresholds.TRIAL_CHAINS))
    if group_size:
        return max(2, -(-wanted // group_size)) * group_size
    return round_up(plan.num_chains if 8 <= plan.num_chains <= 256 else 64, plan.mesh)


def _draw_budget(timer: Timer) -> float:
    """Give the evaluations that one draw of all the chains may take under a time limit."""
    return thresholds.MAX_DRAW_SHARE * max(timer.max_seconds, 1) / max(timer.pace(), 1e-12)


def chains_within_time(timer: Timer, plan: Plan) -> Plan:
    """Give the plan with fewer chains, if the time limit has no room for a draw of each."""
    count = int(np.clip(_draw_budget(timer) / thresholds.LEAST_DRAW_COST, 1, plan.num_chains))
    timer.has_cut |= count < plan.num_chains
    return plan._replace(num_chains=round_up(count, plan.mesh))


def within_time(timer: Timer, sampler: Sampler, plan: Plan) -> Sampler:
    """Give the sampler with cheaper draws, if the time limit has no room for one of each chain."""
    cost, moves = _draw_budget(timer) / plan.num_chains, sampler.moves
    if sampler.thinning * moves.cost <= cost:
        return sampler
    timer.has_cut = True
    if moves.cost <= cost:
        return sampler._replace(thinning=int(cost / moves.cost))
    return pilot.moved(
        sampler._replace(thinning=1),
        max_leapfrog_steps=int(np.clip(cost, 1, moves.max_leapfrog_steps)),
        num_jumps=min(moves.num_jumps, 1),
        num_label_jumps=min(moves.num_label_jumps, 1),
        bridge_steps=0,
    )


def with_host_steps(evaluator: Evaluator, sampler: Sampler, plan: Plan) -> Sampler:
    """Give the sampler with the steps that the host makes: none, if a usual run would pass them."""
    count = count_host_steps(sampler, evaluator, plan.num_chains) if plan.mesh is None else 0
    least = thresholds.LEAST_HOST_DRAWS[bool(plan.target_ess)] * sampler.thinning
    return sampler._replace(host_steps=count if count >= least else 0)


def _thinning_for_target(context: Context, trial: Trial, plan: Plan, overlap: float) -> int:
    """Give the steps in a draw: enough to make it fresh, as far as a precaution can pay for them.

    Where the regions fit loosely, chains come to some corners seldom and then stay. A short run
    can't see that, and would claim too large an ESS for whatever depends on those corners.
    """
    least = np.clip(thresholds.KEPT_DRAW_ESS / trial.ess, 1, thresholds.MAX_THINNING)
    if overlap > thresholds.CLOSE_OVERLAP:
        return int(least)
    affordable = context.budget.allowance / (2 * plan.wanted_ess * trial.moves.cost)
    return int(max(least, min(thresholds.FRESH_DRAW_ESS / trial.ess, affordable)))


def choose_thinning(context: Context, trial: Trial, plan: Plan, overlap: float) -> Sampler:
    """Give the trial's sampler with the steps and the trajectory that one draw should take."""
    sampler, moves = trial.sampler, trial.moves
    if plan.num_steps is None:
        return sampler._replace(thinning=_thinning_for_target(context, trial, plan, overlap))
    seconds = plan.usual_steps * moves.cost * context.evaluator.row_seconds
    # Where crossing is hard, take several steps for each draw, up to a fixed cost.
    wanted = np.round(thresholds.THINNED_ESS / trial.mode_ess)
    limit = min(thresholds.MAX_DRAW_COST / moves.cost, thresholds.MAX_THINNED_SECONDS / seconds)
    sampler = sampler._replace(thinning=int(max(1, min(wanted, limit))))
    # Short trajectories diffuse, so their ESS goes as the square of their length.
    saving = max(
        thresholds.LONG_RUN_SECONDS / seconds, np.sqrt(thresholds.CHEAP_DRAW_ESS / trial.ess)
    )
    is_short = plan.num_steps * thresholds.CHEAP_DRAW_ESS < thresholds.MIN_CHAIN_ESS
    if saving >= 1 or moves.local_rate < 1 or is_short:
        return sampler
    return pilot.moved(sampler, max_leapfrog_steps=max(2, round(saving * moves.max_leapfrog_steps)))
