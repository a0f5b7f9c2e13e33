"""Screening starts for narrow modes, whose basins hardly any start falls in."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gamcmc_jax._base import thresholds
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes import search as searching
from gamcmc_jax._modes.screen import screened_by_leaf
from gamcmc_jax._regions.gaussian import Gaussian
from tests.warmup.contexts import noise, setting

SIZE = 10
CENTRES = np.stack([np.resize(x, SIZE) for x in ([0.0], [4, -4], [-5, 1])])  # narrow first


def mixture(x, widths):
    terms = -(((x - CENTRES[: len(widths)]) / widths[:, None]) ** 2) / 2 - np.log(widths[:, None])
    return jax.nn.logsumexp(terms.sum(axis=1))


def beside_a_funnel(widths):
    def logdensity(position):
        scale, effects = position["y"][0], position["y"][1:]
        funnel = -(scale**2) / 2 - jnp.sum((effects * jnp.exp(scale) - 1) ** 2 + effects**2) / 2
        return mixture(position["x"], widths) + funnel

    return logdensity


def draw(context, count):
    return [5 * context.rng.normal(size=(count, context.size))]


def has_narrow_mode(found):
    return any(np.allclose(seed.point[:SIZE], CENTRES[0], atol=0.1) for seed in found.seeds)


def setting_of(widths):
    samples = {"x": CENTRES[1 : len(widths)], "y": np.zeros((len(widths) - 1, 4))}
    context, sources = setting(beside_a_funnel(np.array(widths)), samples, 1000)
    return context, sources._replace(draw=draw)


def known_modes(context, sources):
    return searching.follow(context, searching.SearchResult([], Fold(), []), [sources.samples])


@pytest.mark.parametrize("widths", [(0.28, 1.0), (0.22, 1.0, 1.0)])
def test_the_search_finds_a_mode_that_under_one_start_in_30_000_leads_to(widths):
    assert has_narrow_mode(searching.search(*setting_of(widths)))


def test_a_seed_that_outweighs_the_peaks_does_not_hide_that_there_are_several():
    context, sources = setting_of((0.22, 1.0, 1.0))
    found = known_modes(context, sources)
    body = dataclasses.replace(found.seeds[0], widths=9 * found.seeds[0].widths, is_peak=False)
    found = dataclasses.replace(found, seeds=[*found.seeds, body])
    assert has_narrow_mode(searching._with_screened(context, found, 5 * noise(512, SIZE + 4)))


def test_screening_leads_to_hardly_a_climb_in_one_gaussian_mode():
    widths = np.geomspace(0.01, 1, SIZE)
    context, _ = setting(lambda x: -jnp.sum((x / widths) ** 2) / 2, noise(2, SIZE), 1000)
    starts = screened_by_leaf(context, Gaussian.diagonal(np.ones(SIZE), np.full(SIZE, 5.0)))
    assert len(starts) < context.evaluator.total / thresholds.BAND_STARTS / 4
