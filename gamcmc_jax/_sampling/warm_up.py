"""`warm_up`, and the setting in which any warm-up runs."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from gamcmc_jax._base.budget import Budget
from gamcmc_jax._base.checks import check_key, warn
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.density import Density, LogDensityFn
from gamcmc_jax._base.doubts import Doubt
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.layout import PyTree, flatten_batch
from gamcmc_jax._base.optional import load_blackjax
from gamcmc_jax._base.samples import clean_samples
from gamcmc_jax._base.target import Target
from gamcmc_jax._base.threads import compiling_ahead, one_blas_thread, threaded_map
from gamcmc_jax._chains.progress import progress
from gamcmc_jax._compat.compiling import caching_small_programs
from gamcmc_jax._diagnostics.checks import warm_up_doubts
from gamcmc_jax._maps.hierarchy import Hierarchy, find_hierarchy
from gamcmc_jax._maps.host_mapped import density_under
from gamcmc_jax._maps.map import Coordinates
from gamcmc_jax._modes.gradients import NanGradientError
from gamcmc_jax._modes.search import Sources, around
from gamcmc_jax._result.result import Result
from gamcmc_jax._sampling.earlier import plain_target_after, race_from_earlier
from gamcmc_jax._sampling.limits import check_chains_fit, check_warm_up_fits
from gamcmc_jax._sampling.options import Options
from gamcmc_jax._sampling.starts import model_starts
from gamcmc_jax._warmup.plan import Plan
from gamcmc_jax._warmup.state import Race
from gamcmc_jax._warmup.warm_up import race_for, tune

if TYPE_CHECKING:
    from blackjax import SamplingAlgorithm


def warm_up(
    rng_key: Array,
    logdensity_fn: LogDensityFn,
    approx_samples: PyTree,
    *,
    num_chains: int | None = None,
    num_warmup: int = 1000,
    num_starts: int | None = None,
    target_accept: float = 0.85,
    rescale: bool = True,
    progress_bar: bool | None = None,
) -> tuple["SamplingAlgorithm", PyTree]:
    """Run the warm-up of `sample` alone, for `run_chains` or a BlackJAX loop of your own.

    It warns of doubts about its own search. Nothing checks the draws that you then make.

    Args:
        rng_key, logdensity_fn, approx_samples: as in `sample`.
        num_chains, num_warmup, num_starts, target_accept, rescale, progress_bar: as in `sample`.

    Returns:
        The frozen kernel as a BlackJAX algorithm; and a position for each chain, along a leading
        axis, spread over the modes in proportion to their mass.

    Examples:
        >>> algorithm, starts = gam.warm_up(key, logdensity_fn, samples, num_chains=16)
        >>> draws, info = gam.run_chains(key, algorithm, starts, 500)
        >>> print(f"{np.mean(draws[..., 0] < 0):.1f}")
        0.7
    """
    options = Options(
        num_chains=num_chains,
        num_warmup=num_warmup,
        num_starts=num_starts,
        target_accept=target_accept,
        rescale=rescale,
        progress_bar=progress_bar,
    )
    rng_key, target = check_key(rng_key), plain_target(logdensity_fn, approx_samples)
    layout = target.layout
    check_warm_up_fits(len(target.samples), layout)
    plan = Plan(int(num_chains or chains_for_size(layout.size)), None, None, None)
    with warming_up(rng_key, target.density, options) as context:
        context, race, _ = first_race(context, target, options, plan)
        sampler, report, starts = tune(context, race, plan)
    check_chains_fit(plan.num_chains, sampler, layout)
    for doubt in warm_up_doubts(report):
        warn(doubt.message)
    density = context.evaluator.density
    kernel = sampler.public_kernel(density)
    positions = layout.unflatten(density.to_original(starts.astype(layout.dtype))[0])
    return load_blackjax().SamplingAlgorithm(kernel.init, kernel), jax.device_put(positions)


def chains_for_size(size: int) -> int:
    return 64 if size <= 128 else 32


def plain_target(logdensity_fn: LogDensityFn, approx_samples: PyTree) -> Target:
    if isinstance(approx_samples, Result):
        return plain_target_after(logdensity_fn, approx_samples)
    samples, layout = flatten_batch("approx_samples", approx_samples)
    return Target(logdensity_fn=logdensity_fn, layout=layout, samples=samples)


def first_race(
    context: Context, target: Target, options: Options, plan: Plan
) -> tuple[Context, Race, list[Doubt]]:
    """Return the context in the chosen coordinates, the race there, and doubts about the input."""
    sources, warnings = sources_of(context, target, options.num_starts)
    warnings = [*context.evaluator.density.warnings, *warnings]
    can_map = options.rescale and context.evaluator.has_gradient
    hierarchy = hierarchy_of(target) if can_map else None
    try:
        raced = None
        if target.earlier is not None:
            sources, raced = race_from_earlier(context, target, sources, plan, hierarchy)
        context, race = raced or race_for(context, sources, plan, hierarchy)
    except NanGradientError as error:
        explain = target.explain_nan_gradient
        if explain and (cause := explain(target.layout.unflatten(error.point))):
            raise ValueError(f"{error.problem} {cause}") from None
        raise
    return context, race, [*target.doubts, *(Doubt("input", message) for message in warnings)]


def density_in(target: Target, coordinates: Coordinates | None) -> Density:
    """Return the density that chains in these coordinates sample."""
    if coordinates is None:
        return target.density
    return density_under(target.density, hierarchy_of(target), coordinates)


def hierarchy_of(target: Target) -> Hierarchy:
    """Return the target's hierarchy. A cut would hide it, since that depends on every site."""
    whole = dataclasses.replace(target, logdensity_fn=target.whole_fn or target.logdensity_fn)
    return find_hierarchy(whole)._replace(logdensity_fn=target.logdensity_fn)


def sources_of(
    context: Context, target: Target, num_starts: int | None
) -> tuple[Sources, list[str]]:
    """Return the usable samples, with a way to draw starts if one is needed; and any warnings."""
    evaluator, draw, samples = context.evaluator, None, None
    if target.draw_prior and (num_starts or target.earlier or not len(target.samples)):
        draw = functools.partial(model_starts, target)
    if len(target.samples):
        with evaluator.timer.interruptible():
            points = target.samples.astype(evaluator.dtype)
            samples = clean_samples("approx_samples", points, evaluator)
    if samples is None:
        return Sources(target.samples, draw, num_starts), []
    if draw is None and (num_starts or not evaluator.has_gradient):
        return Sources(samples.points, around(samples.points), num_starts), samples.warnings
    return Sources(samples.points, draw, num_starts), samples.warnings


@contextlib.contextmanager
def warming_up(
    rng_key: Array, density: Density, options: Options, turn: int = 0
) -> Iterator[Context]:
    """Yield what a warm-up works with, while its threads and its progress bar run."""
    rng = np.random.default_rng([*np.asarray(jax.random.key_data(check_key(rng_key))), turn])
    with (
        progress("warm-up", None, options.progress_bar, is_bound=True) as meter,
        caching_small_programs(),
        threaded_map() as map_fn,
        compiling_ahead() as start,
        # Its linear algebra is small, and BLAS threads that spin while JAX works triple its time.
        one_blas_thread,
    ):
        options.timer.start_stage(0.5, grace=0.15)
        evaluator, modes = Evaluator(density, map_fn, options.timer, start), [0]
        rejection = round(1 - float(options.target_accept), 12)
        budget = Budget(evaluator, int(options.num_warmup), options.num_starts or 0)
        start(evaluator.compile)

        def note() -> str:
            meter.total, meter.done = budget.total, evaluator.total
            stage = next(reversed(evaluator.counts), evaluator.stage)
            return f"{stage}, {modes[-1]} {'mode' if modes[-1] == 1 else 'modes'} so far"

        meter.note = note
        yield Context(budget, rng, rejection, modes.append)
