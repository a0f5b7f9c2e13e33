"""`fit_regions`: a graph of regions from approximate samples, with no run."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from gamcmc_jax._base.checks import warn
from gamcmc_jax._base.density import LogDensityFn
from gamcmc_jax._base.evaluator import Evaluator
from gamcmc_jax._base.layout import PyTree
from gamcmc_jax._base.thresholds import MATTERS
from gamcmc_jax._diagnostics.checks import warm_up_doubts
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._graph.graph import Graph
from gamcmc_jax._kernels.sampler import graph_of
from gamcmc_jax._modes.gradients import check_gradients
from gamcmc_jax._modes.search import SearchResult, follow
from gamcmc_jax._modes.seeds import spread
from gamcmc_jax._result.result import Result
from gamcmc_jax._sampling.limits import check_warm_up_fits
from gamcmc_jax._sampling.options import Options
from gamcmc_jax._sampling.warm_up import plain_target, sources_of, warming_up
from gamcmc_jax._warmup.freeze import freeze
from gamcmc_jax._warmup.plan import Plan
from gamcmc_jax._warmup.race import run_race
from gamcmc_jax._warmup.state import Candidate, Race, log_shares

_TRIED_JUMPS = 128  # from each region that matters
_RARE_JUMPS = 0.02  # the acceptance rate below which chains need very many steps to cross


def fit_regions(
    approx_samples: PyTree,
    logdensity_fn: LogDensityFn,
    *,
    rng_key: Array | None = None,
    num_warmup: int = 1000,
    progress_bar: bool | None = None,
) -> Graph:
    """Return a graph for `transport_relaxation`, with a Gaussian region for each mode.

    The samples are grouped by the modes that they lead to. Each group's Gaussian is then fitted to
    the density and weighed, so the samples' own widths, correlations and shares do not matter.
    Any graph gives an exact chain, but jumps reach only the modes that it has.

    Args:
        approx_samples: an array or pytree with a leading sample axis, such as the pooled draws of
            several variational fits.
        logdensity_fn: the unnormalised log density of one position, traceable by JAX.
        rng_key: for the fit. By default it is fixed, so the same input gives the same graph.
        num_warmup, progress_bar: as in `sample`.

    Examples:
        >>> regions = gam.fit_regions(samples, logdensity_fn)
        >>> algorithm = gam.accelerate(baseline, logdensity_fn, regions, gam.transport_relaxation())
        >>> regions.num_nodes
        2
    """
    options = Options(num_warmup=num_warmup, progress_bar=progress_bar)
    if isinstance(approx_samples, Result):
        raise TypeError("approx_samples is a Result, which has its regions already: result.graph.")
    target = plain_target(logdensity_fn, approx_samples)
    check_warm_up_fits(len(target.samples), target.layout)
    rng_key = jax.random.key(0) if rng_key is None else rng_key
    with warming_up(rng_key, target.density, options) as context:
        samples = sources_of(context, target, None)[0].samples
        starts = spread(samples, context.budget.afford(context.budget.climb_cost / 4, 64, 1024))
        check_gradients(context.evaluator, starts)
        # With no fold and no map, which a plain graph could not hold.
        found = follow(context, SearchResult([], Fold(), []), [starts])
        # Transport keeps a point's place in its mode, which it can't do between pieces of modes.
        # So the race adds no tails, and its cuts are undone.
        race = run_race(context, Race(found, samples, may_add_tails=False))
        candidates = race.uncut or race.candidates
        sampler, report = freeze(
            context, race, candidates, len(candidates), Plan(1, None, None, None)
        )
        rate = _acceptance(context.evaluator, candidates)
    for doubt in warm_up_doubts(report):
        warn(doubt.message)
    if rate < _RARE_JUMPS:
        warn(
            f"The modes differ so much in shape that only about {rate:.1%} of plain transport "
            "jumps between them will be accepted. Use bridged_relaxation, or gam.sample."
        )
    return graph_of(sampler.regions, target.layout)


@np.errstate(over="ignore")
def _acceptance(evaluator: Evaluator, candidates: Sequence[Candidate]) -> float:
    """Return the share of jumps from each heavy region to the next that would be accepted."""
    shares = np.exp(log_shares(candidates))
    heavy = [own for own, share in zip(candidates, shares, strict=True) if share > MATTERS]
    rates = []
    for source, destination in zip(heavy, heavy[1:] + heavy[:1], strict=True):
        stride = -(-len(source.draws.points) // _TRIED_JUMPS)
        points, before = source.draws.points[::stride], source.draws.logdensities[::stride]
        after = evaluator.values(destination.gaussian.unwhiten(source.gaussian.whiten(points)))
        levels = [own.gaussian.log_determinant - own.mass.estimate for own in (source, destination)]
        rates.append(np.minimum(1, np.exp(after - before + levels[1] - levels[0])).mean())
    return float(np.mean(rates)) if rates else 1.0
