"""Making a tuned run's draws, chunk by chunk, with checkpoints; and checking them."""

import dataclasses
import functools
import math
import sys
import time
from collections.abc import Callable

import numpy as np

from gamcmc_jax._base.checks import warn
from gamcmc_jax._base.context import Context
from gamcmc_jax._base.density import Density
from gamcmc_jax._base.doubts import Doubt
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.target import Target
from gamcmc_jax._base.threads import MapFn, one_blas_thread, threaded_map
from gamcmc_jax._chains.devices import is_true_anywhere, spans_processes
from gamcmc_jax._chains.loop import CHUNK, with_room
from gamcmc_jax._chains.progress import Meter, is_watched, progress
from gamcmc_jax._chains.tuned import advance_sampler
from gamcmc_jax._compat.compiling import caching_small_programs
from gamcmc_jax._diagnostics.checks import Case, run_doubts
from gamcmc_jax._diagnostics.missed import Missed, find_missed_peaks
from gamcmc_jax._result.result import Result, result_of, with_doubts
from gamcmc_jax._result.run import BURN_IN, Run
from gamcmc_jax._sampling import stopping
from gamcmc_jax._sampling.checkpoints import Checkpoints
from gamcmc_jax._sampling.options import Options

_LONG_SECONDS = 60.0


def draw_and_check(
    run: Run,
    total: int,
    most: int,
    target: Target,
    density: Density,
    options: Options,
    checkpoints: Checkpoints,
) -> Result:
    """Return the run with `total` draws, or as many up to `most` as its target needs, checked.

    `density` is the target's in the run's coordinates. After Ctrl-C, it has the draws that were
    finished, and a doubt that says so.
    """
    drawing = _Drawing(run, total, target, density, options, checkpoints)
    try:
        with caching_small_programs(), threaded_map() as map_fn, one_blas_thread:
            evaluator = Evaluator(density, map_fn, options.timer)
            options.timer.start_stage(1.0, grace=0.01)
            whole, shortfalls = drawing.draw(most, evaluator.map_fn)
            options.timer.start_stage(1.05, grace=0.03)
            context = Context.of(evaluator, np.random.default_rng(0), options.num_warmup)
            with progress("checks", None, bool(options.progress_bar) and not is_watched()):
                doubts, unexplained_points = _check(whole, drawing.best_points, target, context)
        return drawing.result_of(
            whole.checked(unexplained_points, evaluator.total), shortfalls + doubts
        )
    except KeyboardInterrupt:
        if not drawing.done:
            raise
        return drawing.unchecked()
    except Exception:
        if drawing.done > run.num_draws:
            checkpoints.write(drawing.unchecked())
        raise


def conclude(result: Result, checkpoints: Checkpoints) -> Result:
    """Return the final result, once it is in the checkpoint and its doubts have been raised."""
    checkpoints.write(result)
    for doubt in result._doubts[len(result._run.input_doubts) :]:
        warn(doubt.message)
    return with_doubts(result, checkpoints.failures)


def burnt_in(run: Run, evaluator: Evaluator, options: Options) -> Run:
    """Return the run with its chains moved on by some steps that are not kept."""
    stores, timer = with_room((run.draws, run.info), BURN_IN), options.timer
    trial = dataclasses.replace(run, key_words=~run.key_words, steps_per_draw=run.sampler.thinning)
    counts: list[int] = []
    timer.start_stage(0.6, grace=0.02)
    is_short = timer.room() < len(run.draws) * trial.steps_per_draw * run.sampler.moves.cost
    if not (is_true_anywhere(is_short) if spans_processes(options.mesh) else is_short):
        best_points = _advance(
            trial, evaluator.density, options, counts.append, stores, evaluator.map_fn
        )
        with timer.interruptible():
            evaluator.values(best_points)
    moved = run.with_draws(stores, sum(counts)) if counts else run
    spent = dict(evaluator.counts) | {"burn-in": int(np.sum(moved.info.num_evaluations))}
    unexplained_points = evaluator.best_point[None]
    return dataclasses.replace(
        moved,
        draws=run.draws,
        info=run.info,
        evaluations=spent,
        unexplained_points=unexplained_points,
    )


class _Drawing:
    """A run's draws while they are being made."""

    def __init__(
        self,
        run: Run,
        total: int,
        target: Target,
        density: Density,
        options: Options,
        checkpoints: Checkpoints,
    ) -> None:
        self.run, self.target, self.options, self.checkpoints = run, target, options, checkpoints
        self.density, self.stores = density, with_room((run.draws, run.info), total)
        self.done, self.total, self.best_points = run.num_draws, total, run.unexplained_points
        self.has_hinted = options.progress_bar in (False, 0)
        self.first_chunk: tuple[float, int] | None = None  # when it ended, and the draws by then
        checkpoints.due = 0.0  # at once, to keep the warm-up

    def draw(self, most: int, map_fn: MapFn) -> tuple[Run, list[Doubt]]:
        """Return the run once it stops, and a doubt if it stopped short."""
        first, options, density = self.done, self.options, self.density
        with progress("sampling", self.total - first, options.progress_bar) as meter:
            report = functools.partial(self._after_chunk, meter)
            while True:
                start = self.so_far() if self.done else self.run
                best_points = _advance(start, density, options, report, self.stores, map_fn)
                self.best_points, whole = np.vstack([self.best_points, best_points]), self.so_far()
                if self.done < self.total:
                    return whole, [_out_of_time(options, self.done)]
                verdict = stopping.judge(whole, self.target.model, most)
                verdict = stopping.agreed(verdict) if spans_processes(options.mesh) else verdict
                if verdict.shortfall:
                    return whole, [Doubt("target_missed", verdict.shortfall)]
                if verdict.next_check <= self.done:
                    return whole, []
                self.total, meter.total = verdict.next_check, min(verdict.needed, most) - first
                self._say_if_far(verdict.needed, most)
                self.run = dataclasses.replace(self.run, planned_draws=self.total)
                self.stores = with_room(self.stores, self.total)

    def so_far(self) -> Run:
        run = self.run.with_draws(self.stores, self.done).with_original(self.density)
        self.run = dataclasses.replace(self.run, original=run.original)
        return run

    def result_of(self, run: Run, doubts: list[Doubt]) -> Result:
        return result_of(run, run.input_doubts + doubts, self.density, self.target.model)

    def unchecked(self) -> Result:
        return self.result_of(self.so_far(), [_unfinished(self.done, self.total)])

    def _say_if_far(self, needed: int, most: int) -> None:
        """Print once how long the target would take, if that is long or more than is allowed."""
        if self.has_hinted or not self.first_chunk or self.done == self.first_chunk[1]:
            return
        now, (then, done) = time.monotonic(), self.first_chunk
        seconds = (needed - self.done) * (now - then) / (self.done - done)
        if needed > most:
            outlook = f"It will stop short, by {most:,} draws at the latest."
        elif now + seconds > self.options.timer.deadline:
            outlook = f"It will stop short, at max_seconds={self.options.max_seconds:g}."
        elif seconds > _LONG_SECONDS:
            outlook = "Ctrl-C gives the draws so far."
        else:
            return
        self.has_hinted = True
        print(
            f"gamcmc_jax: at this rate, target_ess={self.run.target_ess} needs about {needed:,} "
            f"draws of each chain, and {math.ceil(seconds):,} more seconds. {outlook}",
            file=sys.stderr,
        )

    def _after_chunk(self, meter: Meter, count: int) -> None:
        self.done += count
        self.first_chunk = self.first_chunk or (time.monotonic(), self.done)
        meter(count)
        if (
            not (self.has_hinted or self.run.target_ess)
            and meter.done > 2 * CHUNK
            and (meter.seconds_left or 0) > _LONG_SECONDS
        ):
            self.has_hinted = True
            print(_long_run(meter.seconds_left or 0), file=sys.stderr)
        # The checks need memory of their own, so the draws are kept before those start.
        is_last = self.checkpoints.path and self.done == self.total and not self.run.target_ess
        if self.checkpoints.is_due() or is_last:
            self.checkpoints.write(self.unchecked())


def _advance(
    run: Run,
    density: Density,
    options: Options,
    report: Callable[[int], object],
    stores: tuple,
    map_fn: MapFn,
) -> np.ndarray:
    """Fill `stores` from where the run stands, and return each chain's highest evaluated point."""
    if stores[0].shape[1] == run.num_draws:
        return np.empty((0, run.layout.size))
    best, _, _ = advance_sampler(
        run.sampler,
        Evaluator(density, map_fn, options.timer),
        run.key_words,
        run.states,
        stores[0].shape[1],
        thinning=run.steps_per_draw,
        mesh=options.mesh,
        report=report,
        first=run.num_draws,
        stores=stores,
    )
    return best.position[np.isfinite(best.logdensity)]


def _check(
    run: Run, best_points: np.ndarray, target: Target, context: Context
) -> tuple[list[Doubt], np.ndarray]:
    """Return the doubts about a run, and the peaks that it met and its warm-up had missed."""
    try:
        missed = Missed(run.unexplained_points, 0.0)
        with context.evaluator.timer.interruptible():
            missed = find_missed_peaks(
                context,
                run.sampler,
                run.report,
                run.draws,
                best_points,
                run.samples,
                run.reference.log_ratios,
            )
        case = Case(
            target=target,
            context=context,
            samples=run.sampler.fold.fold(run.samples.astype(float)),
            sampler=run.sampler,
            report=run.report,
            draws=run.split[0],
            original_draws=run.original_draws,
            info=run.info,
            mixing=run.slowest,
            modes=run.folded_modes,
            blocks=run.blocks,
            target_ess=run.target_ess,
            missed=missed.share,
        )
        return run_doubts(case), missed.points
    except MemoryError:
        message = (
            "Memory ran out while the draws were being checked, so they may be wrong. Save this "
            "result, and resume it with num_draws=0 where there is more memory."
        )
        return [Doubt("checks_out_of_memory", message)], run.unexplained_points


def _long_run(seconds: float) -> str:
    return (
        f"gamcmc_jax: these draws will take about {seconds:.0f} more seconds. With "
        "target_ess=1000, a run stops as soon as it has enough."
    )


def _out_of_time(options: Options, done: int) -> Doubt:
    return Doubt(
        "out_of_time",
        f"The run was stopped by max_seconds={options.max_seconds:g} after {done} draws of each "
        "chain, which is fewer than it needs. Pass this result to resume to finish it.",
    )


def _unfinished(done: int, planned: int) -> Doubt:
    return Doubt(
        "unchecked",
        f"The run was stopped after {done} of {planned} draws, and they have not been checked. "
        "Pass this result to resume to finish and check it.",
    )
