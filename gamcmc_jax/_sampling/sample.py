"""`sample`: warm up, run and check."""

import dataclasses
import io
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from gamcmc_jax._base.checks import check_key, check_not_traced, warn
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.density import LogDensityFn
from gamcmc_jax._base.doubts import Doubt
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.files import as_path
from gamcmc_jax._base.layout import PyTree
from gamcmc_jax._base.target import Target
from gamcmc_jax._chains.devices import (
    from_first_process,
    is_true_anywhere,
    local_mesh,
    round_up,
    spans_processes,
)
from gamcmc_jax._chains.loop import with_room
from gamcmc_jax._compat.keys import draw_words
from gamcmc_jax._diagnostics.thresholds import FRESH_START_SHARE
from gamcmc_jax._result import storage
from gamcmc_jax._result.reference import density_mismatch, take_reference
from gamcmc_jax._result.result import Result, with_doubts
from gamcmc_jax._result.run import Run, no_draws
from gamcmc_jax._sampling import stopping
from gamcmc_jax._sampling.checkpoints import Checkpoints
from gamcmc_jax._sampling.drawing import burnt_in, conclude, draw_and_check
from gamcmc_jax._sampling.limits import (
    check_chains_fit,
    check_draws_fit,
    check_steps_fit,
    check_warm_up_fits,
)
from gamcmc_jax._sampling.options import Options
from gamcmc_jax._sampling.warm_up import (
    chains_for_size,
    density_in,
    first_race,
    plain_target,
    warming_up,
)
from gamcmc_jax._warmup.plan import Plan, chains_within_time
from gamcmc_jax._warmup.state import Race
from gamcmc_jax._warmup.warm_up import race_again, tune

_USUAL_DRAWS = 1000
_MAX_ATTEMPTS = 2


def sample(
    rng_key: Array,
    logdensity_fn: LogDensityFn,
    approx_samples: PyTree,
    num_draws: int | None = None,
    *,
    target_ess: int | None = None,
    max_seconds: float | None = None,
    num_starts: int | None = None,
    num_chains: int | None = None,
    num_warmup: int = 1000,
    rescale: bool = True,
    target_accept: float = 0.85,
    thinning: int = 1,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    progress_bar: bool | None = None,
) -> Result:
    """Draw from a posterior with any number of modes, given rough samples that lead to each.

    A warm-up finds the modes, fits regions to them and tunes jumps and local moves. All of that is
    then frozen, so the chains are exact. A mode that nothing leads to can't be found. Ctrl-C
    after the warm-up returns the finished draws, with a warning.

    Args:
        rng_key: one key for the whole run.
        logdensity_fn: the unnormalised log density of one position, traceable by JAX. It need not
            have a gradient.
        approx_samples: an array or pytree with a leading sample axis, from variational fits,
            `find_modes` or earlier chains. Their shares of the modes do not matter. Or an earlier
            `Result`, loaded or not and for other data too, whose regions and map are weighed again
            after a new search.
        num_draws: kept from each chain: by default 1,000. With `target_ess`, the most to keep.
        target_ess: draw until every coordinate, and every mode that matters, has this bulk
            effective sample size, half of it in the tails, and an R-hat of about 1.01 or less.
        max_seconds: stop at about this time, with the draws so far and a warning. The warm-up gets
            up to half of it.
        num_starts: search further, from at least this many random starts around the samples, and
            by tempering. A density with no gradient always gets that search.
        num_chains: by default 64, or 32 past 128 dimensions; with `target_ess`, 8 for each 1,000
            of it, from 4 to 64.
        num_warmup: the budget of the warm-up, which allows 300 to 6,000 evaluations for each unit,
            the fewer the costlier they are. It stops sooner once the fits settle.
        rescale: whether the chains may move in other coordinates, in which a hierarchy has no
            funnel and a tail is less heavy. They do so only where it helps, and you never see it.
        target_accept: the acceptance rate of local moves that step sizes are tuned to. A higher one
            gives shorter steps, and fewer divergences.
        thinning: run this many times as long for the same number of draws.
        devices: such as `jax.devices()`, to share the chains equally among them. If they belong to
            several processes, each must make the same call, and each gets the whole result.
        checkpoint: a new file that keeps the run so far, for `load` and `resume`.
        checkpoint_seconds: the time between checkpoints.
        progress_bar: by default, shown only on a terminal or in a notebook.

    Examples:
        >>> result = gam.sample(key, logdensity_fn, samples, target_ess=2000)
        >>> result.modes["weight"].round(1).tolist()
        [0.7, 0.3]
    """
    check_not_traced("sample")
    options = Options(
        num_draws=num_draws,
        target_ess=target_ess,
        max_seconds=max_seconds,
        num_starts=num_starts,
        num_chains=num_chains,
        num_warmup=num_warmup,
        rescale=rescale,
        target_accept=target_accept,
        thinning=thinning,
        devices=devices,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        progress_bar=progress_bar,
    )
    return sample_target(check_key(rng_key), plain_target(logdensity_fn, approx_samples), options)


def sample_target(rng_key: Array, target: Target, options: Options) -> Result:
    """Return the result of warming up, drawing and checking. Every front end ends here.

    If the draws meet a peak that the warm-up had missed, a second attempt starts from it.
    """
    for doubt in target.doubts:
        warn(doubt.message)
    plan, lengths = _plan(target, options)
    checkpoints, result, density = Checkpoints(options), None, target.density
    for turn in range(_MAX_ATTEMPTS):
        if result is not None:
            checkpoints.write(result)
        try:
            with warming_up(rng_key, density, options, turn) as context:
                if result is None:
                    context, race, doubts = first_race(context, target, options, plan)
                else:
                    race = race_again(context, race, result._run.unexplained_points)
                run, evaluator = (
                    _tuned_run(context, race, plan, options, lengths, doubts),
                    context.evaluator,
                )
                if spans_processes(options.mesh):
                    run, evaluator = _first_process_run(run, target, evaluator)
                check_steps_fit(run.max_draws, run.steps_per_draw)
                run, density = burnt_in(run, evaluator, options), evaluator.density
            if result is not None:
                wasted = {"first attempt": sum(result.num_evaluations.values())}
                run = dataclasses.replace(run, evaluations=wasted | run.evaluations)
            result = draw_and_check(run, *lengths, target, density, options, checkpoints)
        except (KeyboardInterrupt, Exception) as error:
            if result is None:
                raise
            if not isinstance(error, KeyboardInterrupt):
                result = with_doubts(result, [_failed_fresh_start(error)])
            break
        if not _should_start_afresh(result, options):
            break
    assert result is not None
    return conclude(result, checkpoints)


def _plan(target: Target, options: Options) -> tuple[Plan, tuple[int, int]]:
    """Return the plan of a run and its first and greatest lengths, unless it can't be made."""
    if options.checkpoint is not None and as_path("checkpoint", options.checkpoint).exists():
        raise FileExistsError(
            f"checkpoint is {str(options.checkpoint)!r}, which exists, and a new run would replace "
            "it. To go on with that run, pass gam.load of it to resume; or else delete it."
        )
    target_ess, layout = options.target_ess, target.layout
    usual = stopping.chains_for_target(target_ess) if target_ess else chains_for_size(layout.size)
    num_chains = int(options.num_chains or round_up(usual, options.mesh))
    if target_ess:
        most = options.num_draws or stopping.usual_limit(target_ess, num_chains)
        first = min(most, stopping.first_check(target_ess, num_chains))
    else:
        first = most = options.num_draws or _USUAL_DRAWS
    check_warm_up_fits(len(target.samples), layout)
    check_draws_fit(num_chains, first, layout)
    check_steps_fit(most, int(options.thinning))
    plan = Plan(num_chains, None if target_ess else most, target_ess, local_mesh(options.mesh))
    return plan, (first, most)


def _should_start_afresh(result: Result, options: Options) -> bool:
    return (
        any(doubt.code == "missed_peak" for doubt in result._doubts)
        and options.timer.share_used < FRESH_START_SHARE
        and not spans_processes(options.mesh)  # which might round differently, and so disagree
    )


def _failed_fresh_start(error: Exception) -> Doubt:
    return Doubt(
        "fresh_start_failed",
        f"A fresh start that knew of that peak failed ({type(error).__name__}: {error}), so these "
        "are the draws of the first attempt.",
    )


def _tuned_run(
    context: Context,
    race: Race,
    plan: Plan,
    options: Options,
    lengths: tuple[int, int],
    doubts: list[Doubt],
) -> Run:
    """Return a run whose sampler is tuned, and whose chains stand at their starts."""
    evaluator, layout = context.evaluator, context.evaluator.layout
    timer = options.timer
    if options.num_chains is None and not spans_processes(options.mesh):
        plan = chains_within_time(timer, plan)
    sampler, report, starts = tune(context, race, plan)
    check_chains_fit(plan.num_chains, sampler, layout)
    evaluator.stage = "evidence"
    logdensities, is_cut_short = evaluator.values(starts), timer.is_late or timer.has_cut
    timer.start_stage(0.55, grace=0.05)
    reference = take_reference(context, sampler)
    if is_cut_short or timer.has_cut:
        message = (
            f"The warm-up was cut short by max_seconds={options.max_seconds:g}, so it may have "
            "missed modes or tuned poorly. Allow more time."
        )
        doubts = [*doubts, Doubt("warm_up_cut_short", message)]
        warn(message)
    draws, info = no_draws(plan.num_chains, layout)
    # A search keeps what it climbed to, which is all that it has in place of samples.
    samples = race.samples if len(race.samples) else report.best_points
    return Run(
        layout=layout,
        samples=samples.astype(layout.dtype),
        input_doubts=doubts,
        sampler=sampler,
        report=report,
        reference=reference,
        key_words=draw_words(context.rng),
        steps_per_draw=sampler.thinning * int(options.thinning),
        planned_draws=lengths[0],
        target_ess=plan.target_ess or 0,
        max_draws=lengths[1],
        draws=draws,
        info=info,
        positions=starts.astype(layout.dtype),
        logdensities=logdensities.astype(layout.dtype),
        evaluations=dict(evaluator.counts),
        unexplained_points=np.empty((0, layout.size)),
    )


def _first_process_run(own: Run, target: Target, evaluator: Evaluator) -> tuple[Run, Evaluator]:
    """Return the first process's run: machines may tune differently, and all need one kernel."""
    message = io.BytesIO()
    # A file always holds a draw.
    draws, info = jax.tree.map(np.zeros_like, with_room((own.draws, own.info), 1))
    sent = dataclasses.replace(own, draws=draws, info=info).with_original(evaluator.density)
    storage.pack(message, storage.Contents(sent, [], {}, {}))
    run = storage.unpack(io.BytesIO(from_first_process(message.getvalue()))).run
    evaluator = evaluator.using(density_in(target, run.sampler.coordinates))
    facts = [
        (len(each.draws), each.layout.size, each.max_draws, each.target_ess) for each in (run, own)
    ]
    if is_true_anywhere(
        facts[0] != facts[1] or density_mismatch(run.reference, evaluator) is not None
    ):
        raise ValueError(
            "The processes passed different densities or options. With devices from several "
            "processes, each must make the same call, with the same data."
        )
    kept = ("layout", "input_doubts", "draws", "info", "original")
    return dataclasses.replace(run, **{name: getattr(own, name) for name in kept}), evaluator
