"""When a run has reached its `target_ess`. Checks fall at counts that its own draws decide."""

import json
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from gamcmc_jax._base.target import Model
from gamcmc_jax._chains.devices import from_first_process
from gamcmc_jax._chains.loop import CHUNK
from gamcmc_jax._chains.mixing import mixing, tail_ess
from gamcmc_jax._diagnostics import thresholds
from gamcmc_jax._diagnostics.checks import (
    effective_sizes,
    is_shared,
    is_undervisited,
    wanted_sizes,
)
from gamcmc_jax._result.run import Run
from gamcmc_jax._result.sites import sites_within
from gamcmc_jax._sampling.limits import draws_that_fit

_BULK = "the effective sample size"
_ENTRIES = "the number of entries"


class Verdict(NamedTuple):
    next_check: int  # no more than the draws so far, if the run should stop
    needed: int  # draws in all, by the present estimate, whether or not they are allowed
    shortfall: str = ""  # a warning, if it stops short of its target


def chains_for_target(target_ess: int) -> int:
    return int(np.clip(4 * round(target_ess / thresholds.ESS_PER_CHAIN / 4), 4, 64))


def first_check(target_ess: int, num_chains: int) -> int:
    return _whole_chunks(max(thresholds.MIN_DRAWS, target_ess / num_chains))


def usual_limit(target_ess: int, num_chains: int) -> int:
    most = max(thresholds.MIN_DRAWS, target_ess / num_chains) / thresholds.WORST_ESS
    return min(_whole_chunks(most), thresholds.MAX_DRAWS)


def judge(run: Run, model: Model | None, most: int) -> Verdict:
    """Return whether the run should stop, and if not, how far it should go, within `most` draws."""
    done = run.num_draws
    if not run.target_ess:
        return Verdict(done, done)
    need, fault = max(_needs(run))
    if need <= 1 and model is not None:
        need, fault = max(_site_needs(run, model))
    if need <= 1:
        return Verdict(done, done)
    most = int(min(most, draws_that_fit(len(run.draws), run.layout) + done / 2))
    share, count = thresholds.HOPELESS_AFTER
    is_hopeless = need * done > thresholds.HOPELESS_NEED * most and done >= max(share * most, count)
    if done < most and not is_hopeless:
        wanted = _whole_chunks(done * np.clip(need, *thresholds.GROWTH))
        return Verdict(int(min(wanted, most)), int(max(wanted, done * need)))
    shortfall = (
        f"The run did not reach target_ess={run.target_ess} in {done:,} draws of each chain: "
        f"{fault}. It would need roughly {int(done * need):,}. To draw more, resume this result "
        "with the same target_ess; or reparameterise."
    )
    return Verdict(done, done, shortfall)


def agreed(verdict: Verdict) -> Verdict:
    """Return the verdict of the first process."""
    return Verdict(*json.loads(from_first_process(json.dumps(verdict).encode())))


def _whole_chunks(count: float) -> int:
    return CHUNK * math.ceil(count / CHUNK)


def _needs(run: Run) -> list[tuple[float, str]]:
    """Return the factor by which each criterion asks the run to grow, and why."""
    target_ess, names = run.target_ess, [*run.layout.coordinate_names(), "the log density"]
    sizes = effective_sizes(run.slowest, run.labels.size)
    needs = [_need(_BULK, sizes, names, wanted_sizes(target_ess, len(names)))]

    excess = thresholds.RHAT_SLACK * len(run.draws) / target_ess
    bound = np.clip(1 + excess, *thresholds.RHAT_BOUNDS)
    if needs[0][0] < thresholds.AMPLE_NEED:
        bound = max(bound, thresholds.AMPLE_RHAT)
    rhats = np.nan_to_num(run.slowest.rhat, nan=1.0, posinf=100)
    # The excess of R-hat goes as one over the ESS, of which the log density needs less.
    bounds = np.minimum(1 + (bound - 1) / wanted_sizes(1, len(names)), thresholds.RHAT_BOUNDS[1])
    factors = (rhats - 1) / (bounds - (1 + thresholds.RHAT_MARGIN))
    worst = factors.argmax()
    needs.append((factors[worst], f"R-hat is {rhats[worst]:.3f} for {names[worst]}"))

    for table in (run.folded_modes, *run.blocks):
        if (shared := is_shared(table["weight"])).any():
            rows = [f"the weight of a mode ({weight:.2g})" for weight in table["weight"][shared]]
            needs.append(_need(_BULK, table["ess"][shared], rows, target_ess))
            needs.append(_need(_ENTRIES, table["entries"][shared], rows, thresholds.MIN_ENTRIES))
    # Where a few times more draws would settle a doubt, they are better than a warning.
    entries = run.folded_modes["entries"]
    is_soon = is_undervisited(run.folded_modes, run.report.mode_bounds)
    # So are many times more, if they cost less than finding the modes did.
    cost = np.sum(run.info.num_evaluations) * thresholds.AMPLE_ENTRIES / np.maximum(entries, 1)
    spent = sum(run.evaluations.get(stage, 0) for stage in ("search", "race"))
    is_soon &= (entries >= thresholds.MIN_ENTRIES) | (cost < spent)
    if is_soon.any():
        rows = ["a mode that may be heavier than it seems"] * is_soon.sum()
        needs.append(_need(_ENTRIES, entries[is_soon], rows, thresholds.AMPLE_ENTRIES))
    if max(needs)[0] < thresholds.GROWTH[1]:
        for draws in [run.original_draws, run.split[0]][: 2 if run.sampler.fold.layers else 1]:
            sizes, wanted = tail_ess(draws), thresholds.SECONDARY_SHARE * target_ess
            needs.append(_need("the tail effective sample size", sizes, names, wanted))
    return needs


def _site_needs(run: Run, model: Model) -> list[tuple[float, str]]:
    """Return the needs of a model's sites, which may mix more slowly than any coordinate."""
    sizes = {name: run.labels.size * size for name, size in model.site_bytes.items()}
    names = sites_within(thresholds.SITE_BYTES, sizes, latent=run.layout.leaf_names())
    needs = [(0.0, "")]
    for name, site in model.sites_fn(run.layout.unflatten(run.original_draws), names).items():
        for leaf in jax.tree.leaves(site):
            values = leaf.reshape(*leaf.shape[:2], -1)
            with np.errstate(all="ignore"):
                least = thresholds.MIN_VARIATION * np.abs(values.mean(axis=(0, 1)))
                is_varied = values.std(axis=(0, 1)) > least
            if is_varied.any():
                own = mixing(values[..., is_varied]).ess
                needs.append(_need(_BULK, own, [name] * len(own), run.target_ess))
    return needs


def _need(what: str, values: np.ndarray, names: list[str], wanted: Any) -> tuple[float, str]:
    values = np.where(np.isnan(values), np.inf, values)
    factors = thresholds.ESS_MARGIN * wanted / np.maximum(values, 1)
    worst = factors.argmax()
    return float(factors[worst]), f"{what} is {values[worst]:.0f} for {names[worst]}"
