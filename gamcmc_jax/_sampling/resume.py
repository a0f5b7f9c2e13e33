"""`resume`: more draws from a run, as if it had never stopped."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax

from gamcmc_jax._base.checks import check_count
from gamcmc_jax._base.density import Density, LogDensityFn
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.files import as_path
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._base.target import Target
from gamcmc_jax._chains.devices import (
    check_divides,
    from_first_process,
    is_true_anywhere,
    spans_processes,
)
from gamcmc_jax._result import storage
from gamcmc_jax._result.reference import density_mismatch
from gamcmc_jax._result.result import Result, result_of
from gamcmc_jax._result.run import Run
from gamcmc_jax._sampling.checkpoints import Checkpoints
from gamcmc_jax._sampling.drawing import conclude, draw_and_check
from gamcmc_jax._sampling.limits import check_draws_fit, check_steps_fit
from gamcmc_jax._sampling.options import Options
from gamcmc_jax._sampling.stopping import usual_limit
from gamcmc_jax._sampling.warm_up import density_in

_UNFINISHED = ("target_missed", "out_of_time", "unchecked")


def resume(
    result: Result,
    logdensity_fn: LogDensityFn,
    num_draws: int | None = None,
    *,
    target_ess: int | None = None,
    max_seconds: float | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_seconds: float = 60.0,
    progress_bar: bool | None = None,
) -> Result:
    """Return a result with the old draws and more, checked afresh, with no second warm-up.

    With the same hardware, devices and package versions, the draws are bit for bit those of a run
    that never stopped.

    Args:
        result: from `sample`, `resume` or `load`.
        logdensity_fn: the run's own density. A different one is refused.
        num_draws: how many to add to each chain. By default, those that a stopped run still lacks.
        target_ess: draw until the whole run has this, with `num_draws` as the most to add.
        max_seconds, devices, checkpoint, checkpoint_seconds, progress_bar: as in `sample`. The
            checkpoint may be an earlier one of this run.

    Examples:
        >>> longer = gam.resume(result, logdensity_fn, 100)
        >>> longer.draws.shape[1] - result.draws.shape[1]
        100
    """
    target = target_for(result, logdensity_fn, "resume")
    options = Options(
        target_ess=target_ess,
        max_seconds=max_seconds,
        devices=devices,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        progress_bar=progress_bar,
    )
    return resume_target(result, target, num_draws, options)


def target_for(result: Result, logdensity_fn: LogDensityFn, function: str) -> Target:
    """Return the target of a result and its density, for the public `function` that needs one."""
    run, model = check_result(result)._run, result._model
    if model is not None and result._density is None:
        call = model.remedies.resume
        call = call if function == "resume" else call.partition("resume(")[0] + function
        raise ValueError(f"result was loaded from a run of a model. Go on with it by {call}.")
    return Target(logdensity_fn=logdensity_fn, layout=run.layout, samples=run.samples, model=model)


def resume_target(
    result: Result, target: Target, num_draws: int | None, options: Options
) -> Result:
    """Return the result with more draws, if `target` is its own. Every front end ends here."""
    run = check_result(result)._run
    total, most = run.planned_draws, run.max_draws
    if num_draws is not None:
        total = most = run.num_draws + check_count("num_draws", num_draws, minimum=0)
    if options.target_ess is not None:
        if num_draws is None:
            most = run.num_draws + usual_limit(options.target_ess, len(run.draws))
        total = run.num_draws
        run = dataclasses.replace(
            run, target_ess=options.target_ess, max_draws=most, planned_draws=total
        )
    run = dataclasses.replace(run, planned_draws=max(total, run.planned_draws))
    if spans_processes(options.mesh):
        _check_same_everywhere(run, total)
    check_divides("result", len(run.draws), options.mesh)
    check_draws_fit(len(run.draws), run.num_draws + total, run.layout)
    check_steps_fit(total, run.steps_per_draw)
    if options.checkpoint is not None:
        _check_own_checkpoint(run, options.checkpoint)
    target, density = same_density(run, target, options)
    checkpoints = Checkpoints(options)
    longer = draw_and_check(run, total, most, target, density, options, checkpoints)
    if options.target_ess is None and not any(own.code in _UNFINISHED for own in result._doubts):
        # It had reached its target. With more draws, an estimate of the ESS may dip by chance.
        doubts = [own for own in longer._doubts if own.code != "target_missed"]
        longer = result_of(longer._run, doubts, longer._density, longer._model)
    return conclude(longer, checkpoints)


def _check_same_sites(own: Layout, given: Layout) -> None:
    wanted, found = (dict(zip(x.leaf_names(), x.shapes, strict=True)) for x in (own, given))
    if found != wanted or own.treedef != given.treedef:
        raise ValueError(
            f"model is not the one that made this run: its unconstrained sites are {found}, but "
            f"the run's are {wanted}. Pass the same model and data, or start a new run."
        )


def check_result(result: Any) -> Result:
    """Return the result, if it is one of a whole posterior."""
    if not isinstance(result, Result):
        raise TypeError(
            f"result must come from gam.sample or gam.load, but is of type "
            f"{type(result).__name__}. For a saved run, pass gam.load(path)."
        )
    if result._run.within_mode is not None:
        raise ValueError(
            "result is from sample_mode, and can't be taken further. For more draws, call "
            "sample_mode on the whole run again, with a larger target_ess."
        )
    return result


def _check_own_checkpoint(run: Run, checkpoint: str | os.PathLike) -> None:
    path = as_path("checkpoint", checkpoint)
    saved = storage.read(path).run if path.exists() else run
    if run.extends(saved):
        return
    start = f"checkpoint is {str(checkpoint)!r}, which holds"
    if not saved.extends(run):
        raise FileExistsError(f"{start} another run. Choose another path.")
    raise FileExistsError(
        f"{start} {saved.num_draws} draws of this run, where result has {run.num_draws}. Pass "
        "gam.load of it as result, or choose another path."
    )


def _check_same_everywhere(run: Run, total: int) -> None:
    facts = repr((run.draws.shape, total, run.target_ess)).encode() + run.positions.tobytes()
    if is_true_anywhere(from_first_process(facts) != facts):
        raise ValueError(
            "The processes passed different results or num_draws. Only process 0 writes "
            "checkpoints, so each must load that file or an up-to-date copy of it."
        )


def same_density(run: Run, target: Target, options: Options) -> tuple[Target, Density]:
    """Return the target and its density in the run's own terms, unless it is not the run's."""
    if target.layout is not run.layout:
        _check_same_sites(run.layout, target.layout)
        target = dataclasses.replace(target, layout=run.layout)
    name = "model" if target.model else "logdensity_fn"
    if jax.dtypes.canonicalize_dtype(run.layout.dtype) != run.layout.dtype:
        raise ValueError(
            "result is a float64 run, but JAX is set to float32. Call "
            'jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        density = density_in(target, run.sampler.coordinates)
    except Exception as error:
        error.add_note(
            f"{name} must be the run's own, whose positions are {run.layout.example()}. If "
            "they were of a class of yours, pass one to gam.load as `like`."
        )
        raise
    options.timer.start_stage(0.2, grace=0.1)
    mismatch = density_mismatch(run.reference, Evaluator(density, timer=options.timer))
    if spans_processes(options.mesh) and is_true_anywhere(mismatch is not None):
        mismatch = mismatch or "another process found so"
    if mismatch:
        raise ValueError(
            f"{name} gives a different density from the one that made this run: {mismatch}. "
            "Pass the same model and data, or start a new run."
        )
    return target, density
