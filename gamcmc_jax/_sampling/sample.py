"""`sample`: warm up, run and check."""

import numpy as np
from jax import Array
from threadpoolctl import threadpool_limits

from gamcmc_jax._base.checks import check_count, check_key, warn
from gamcmc_jax._base.density import Density, LogDensityFn, trace_density_and_gradient
from gamcmc_jax._base.layout import PyTree, flatten_batch
from gamcmc_jax._base.samples import Samples, clean_samples
from gamcmc_jax._chains.cycle import CycleInfo
from gamcmc_jax._chains.diagnostics import Mixing, mixing
from gamcmc_jax._chains.progress import progress
from gamcmc_jax._sampling.doubts import Run, doubts
from gamcmc_jax._sampling.result import Result
from gamcmc_jax._sampling.summary import mode_table
from gamcmc_jax._warmup.pilot import starting_states
from gamcmc_jax._warmup.runner import Runner, build_cycle
from gamcmc_jax._warmup.warm_up import Tuning, warm_up

_BURN_IN = 40  # draws, from chains that already start in proportion to mass


def sample(
    rng_key: Array,
    logdensity_fn: LogDensityFn,
    approx_samples: PyTree,
    num_draws: int = 1000,
    *,
    num_chains: int | None = None,
    num_warmup: int = 1000,
    progress_bar: bool | None = None,
) -> Result:
    """Draw from a posterior with any number of modes, given rough samples that lead to each.

    A warm-up finds the modes, fits regions to them and tunes jumps and local moves. All of that is
    then frozen, so the chains are exact. A mode that no sample leads to can't be found.

    Args:
        rng_key: one key for the whole run.
        logdensity_fn: the unnormalised log density of one position, differentiable by JAX.
        approx_samples: an array or pytree with a leading sample axis, from variational fits,
            `find_modes` or earlier chains. Their shares of the modes do not matter.
        num_draws: for each chain.
        num_chains: by default 64, or 32 past 128 dimensions.
        num_warmup: about the most steps that the chains in a region take to fit it. The warm-up
            stops sooner if the fits settle.
        progress_bar: by default, shown only on a terminal or in a notebook.
    """
    rng_key = check_key(rng_key)
    num_draws, num_warmup = (
        check_count("num_draws", num_draws),
        check_count("num_warmup", num_warmup),
    )
    matrix, layout = flatten_batch("approx_samples", approx_samples)
    default_chains = 64 if layout.size <= 128 else 32
    num_chains = check_count("num_chains", default_chains if num_chains is None else num_chains)
    density = trace_density_and_gradient(logdensity_fn, layout)
    samples = clean_samples("approx_samples", matrix, density)

    # The warm-up shares the run's compiled program, unless that has too few or too many chains.
    batch = num_chains if 16 <= num_chains <= 256 else default_chains
    # Its linear algebra is small, and BLAS threads that spin while JAX works can triple its time.
    with progress("warm-up", None, progress_bar) as report, threadpool_limits(1, "blas"):
        runner = Runner(rng_key, density, batch, report)
        tuning = warm_up(runner, samples, num_warmup)
    with progress("sampling", _BURN_IN + num_draws, progress_bar) as report:
        runner.batch, runner.report = num_chains, report
        cycle = runner.cycle(tuning.regions, tuning.moves)
        states = starting_states(runner, tuning.surveys, num_chains)
        states, _, _ = runner.run(cycle, states, _BURN_IN, tuning.thinning)
        _, draws, info = runner.run(cycle, states, num_draws, tuning.thinning)
    result = _checked_result(logdensity_fn, density, samples, tuning, draws, info)
    for message in result.warnings[len(samples.warnings) :]:
        warn(message)
    return result


def _checked_result(
    logdensity_fn: LogDensityFn,
    density: Density,
    samples: Samples,
    tuning: Tuning,
    draws: np.ndarray,
    info: CycleInfo,
) -> Result:
    stats = info._asdict()
    stats["mode"] = tuning.modes[stats.pop("region")]
    expected = np.bincount(tuning.modes, np.exp([region.log_weight for region in tuning.regions]))
    modes = mode_table(stats["mode"], expected)
    coordinates, heights = mixing(draws), mixing(stats["logdensity"][..., None])
    both = Mixing(*map(np.append, coordinates, heights))
    run = Run(logdensity_fn, density, samples.points, tuning, draws, info, both, modes)
    return Result(
        warnings=samples.warnings + doubts(run),
        modes=modes,
        stats=stats,
        steps_per_draw=tuning.thinning,
        _flat_draws=draws,
        _mixing=coordinates,
        _cycle=build_cycle(density, tuning.regions, tuning.moves, density.layout),
    )
