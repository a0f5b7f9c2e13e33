"""Funnels in small plain densities, beside other coordinates that a map must leave alone."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gamcmc_jax as gam
from gamcmc_jax._base import thresholds
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.find_funnels import find_funnels
from gamcmc_jax._maps.fit_drivers import refit_drivers
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._maps.host_mapped import HostMappedDensity
from gamcmc_jax._modes.search import SearchResult, search
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._modes.widths import widths_at
from gamcmc_jax._warmup import carry, coordinates, recover, warm_up
from gamcmc_jax._warmup.free_chains import Chains
from gamcmc_jax._warmup.state import Candidate, Race
from gamcmc_jax._warmup.warm_up import _searched_again, race_for
from tests.marks import thorough
from tests.sampling.checks import assert_mean
from tests.seeds import fixed_rng
from tests.warmup.contexts import PLAN, finished_race, noise, setting, share_where

COUNT = 5
LOG_SCALES = np.linspace(-14, 3, 1701)


def funnel(x):
    """A half-normal scale, and effects with one reading of zero each."""
    log_scale, effects = x[0], x[1:]
    prior = log_scale - jnp.exp(2 * log_scale) / 2 - len(effects) * log_scale
    return prior - jnp.sum(effects**2) * (jnp.exp(-2 * log_scale) + 1) / 2


def quantile_of_log_scale(level):
    variances = np.exp(2 * LOG_SCALES)
    masses = special.softmax(LOG_SCALES - variances / 2 - COUNT * np.log1p(variances) / 2)
    return np.interp(level, np.cumsum(masses) - masses / 2, LOG_SCALES)


def walls(x):
    return jnp.where(jnp.all(x > 0), -jnp.sum(x**2) / 2, -jnp.inf)


def heavy_modes(x):
    offsets = jnp.stack([x - 6, 2 * (x + 6)])
    return jax.nn.logsumexp(-2.5 * jnp.log1p(offsets**2 / 4).sum(axis=1), b=jnp.array([1, 8.0]))


def beside(rest):
    return lambda x: funnel(x[: 1 + COUNT]) + rest(x[1 + COUNT :])


def raced(logdensity, starts, is_searched=False, series=()):
    context, sources = setting(logdensity, starts, 1000, is_searched)
    context, race = race_for(
        context, sources, PLAN, Hierarchy(logdensity, context.evaluator.layout, series=series)
    )
    return context.evaluator.density.coordinates, race


@pytest.mark.parametrize(
    ("rest", "places"), [(walls, [1, 1]), (heavy_modes, [6, -6])], ids=["walls", "modes"]
)
def test_only_the_funnels_own_coordinates_are_mapped(rest, places):
    starts = 0.2 * noise(16, COUNT + 4)
    starts[:, 1 + COUNT :] += np.resize(places, (16, 1))
    drivers = raced(beside(rest), starts)[0].drivers
    assert drivers.axes.tolist() == [0]
    assert np.flatnonzero(drivers.is_child).tolist() == list(range(1, 1 + COUNT))


def test_a_series_gets_a_map_of_its_funnel_alone_if_that_of_everything_fails(monkeypatch):
    monkeypatch.setattr(coordinates, "find_drivers", lambda *_: None)
    starts = 0.2 * noise(16, COUNT + 4) + (np.arange(COUNT + 4) > COUNT)
    assert raced(beside(walls), starts, series=(0,))[0].drivers.axes.tolist() == [0]


@pytest.mark.parametrize("is_checked", [True, False])
def test_a_map_whose_centres_miss_the_neck_is_not_kept(monkeypatch, is_checked):
    def with_error(*arguments):
        drivers = refit_drivers(*arguments)
        is_intercept = np.outer([1, 1, 0], np.arange(1 + len(drivers.axes)) == 0)
        return dataclasses.replace(drivers, centres=drivers.centres + 2.0 * is_intercept[..., None])

    monkeypatch.setattr(coordinates, "refit_drivers", with_error)
    monkeypatch.setattr(coordinates, "_better", lambda _, challenger, __: challenger)
    monkeypatch.setattr(thresholds, "MIN_FUNNEL_GAIN", -np.inf)
    if not is_checked:
        monkeypatch.setattr(thresholds, "MAX_EARLIER_HARM", np.inf)
    assert (raced(funnel, 0.2 * noise(16, 1 + COUNT))[0] is None) == is_checked


def test_a_neck_beside_walls_has_its_mass():
    starts = 0.2 * noise(16, COUNT + 4) + (np.arange(COUNT + 4) > COUNT)
    result = gam.sample(jax.random.key(0), beside(walls), starts, target_ess=2000)
    for level in (0.02, 0.1, 0.5):
        assert_mean(result.draws[..., 0] < quantile_of_log_scale(level), level, 0.02)


def wells(x):
    return jnp.sum(8 * jnp.cos(np.array([4, 5, 6, 7]) * x) - (x - 0.2) ** 2 / 2)


@pytest.mark.parametrize("series", [(), (0,)], ids=["plain", "series"])
def test_wells_beside_a_funnel_become_blocks_once_it_is_mapped(series):
    starts = noise(200, COUNT + 5) * np.where(np.arange(COUNT + 5) > COUNT, 1.5, 0.2)
    [blocks] = raced(beside(wells), starts, series=series)[1].found.fold.layers
    np.testing.assert_array_equal(blocks.is_owned, np.arange(COUNT + 5) > COUNT)


def searched_again(logdensity, starts, fold_of, is_searched=False):
    """The race after a second search, from two folded seeds and under a map that does nothing."""
    plain, sources = setting(logdensity, starts, 1000, is_searched)
    seeds = [Seed.at(x, float(logdensity(x)), np.full(len(x), 0.1)) for x in starts[:2]]
    fold = fold_of(plain, sources)
    zeros = np.zeros(plain.size)
    drivers = Drivers.fixed([0], np.arange(plain.size) > 0, zeros, zeros + 1, [])
    context = plain.using(HostMappedDensity.of(plain.evaluator.density, drivers))
    race = Race(SearchResult(seeds, fold, []), starts, tuple(Candidate.of(s, fold) for s in seeds))
    return _searched_again(Chains.around(context, starts[0]), race, sources, plain)


def test_the_search_under_a_map_keeps_blocks_that_it_does_not_find_again():
    starts = np.vstack([np.zeros((2, 4)), 1.5 * noise(200, 4)])
    race = searched_again(wells, starts, lambda *both: search(*both).fold)
    assert race.found.fold.layers[0].is_owned.all()


def test_the_search_under_a_map_draws_new_starts():
    centres = 6 * fixed_rng(0).normal(size=(6, 8))

    def modes(x):
        return jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, axis=1) * 8)

    race = searched_again(modes, centres, lambda *_: Fold(), is_searched=True)
    assert race.found.num_starts > 0
    assert sum(seed.is_peak and seed.hits > 4 for seed in race.found.seeds) == len(centres)


def test_climbs_down_a_neck_at_zero_give_back_their_starts(float64):
    # Beside zero, rounding never stops such a climb.
    starts = 0.2 * noise(8, 17)
    ends = gam.find_modes(funnel, starts, max_steps=1000)
    assert ends[:, 0].min() > np.log(1e-19)


def test_skew_in_each_coordinate_is_no_funnel():
    assert raced(lambda x: jnp.sum(x - jnp.exp(x)), noise(16, 8))[0] is None


@pytest.mark.parametrize("has_leads", [True, *thorough(False)])
def test_modes_whose_climbs_all_ran_down_the_neck_outlive_the_map(monkeypatch, has_leads):
    centres = 6 * fixed_rng(0).normal(size=(24, 8))
    monkeypatch.setattr(warm_up, "_searched_again", lambda _, race, *__: race)  # as for a large map
    if not has_leads:
        monkeypatch.setattr(carry, "_leads", lambda *_: ())

    def modes(x):
        return jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, axis=1) * 8)

    def owner(x):
        return np.sum((x[:, None, 1 + COUNT :] - centres) ** 2, axis=-1).argmin(axis=1)

    starts = np.hstack([0.2 * noise(4, 1 + COUNT), centres[:4]])
    race = raced(beside(modes), starts, is_searched=True)[1]
    shares = [share_where(race, lambda x, k=k: owner(x) == k) for k in range(len(centres))]
    assert np.allclose(shares, 1 / len(centres), rtol=0.5) == has_leads


@pytest.mark.parametrize("is_lifted", [True, False])
def test_modes_known_only_from_deep_in_a_neck_need_no_map(monkeypatch, float64, is_lifted):
    centres = 20 * np.eye(3, 4) * [1, 2, 3, 4]
    if not is_lifted:
        monkeypatch.setattr(
            recover, "lifted_necks", lambda context, *_: np.empty((0, context.size))
        )

    def modes(x):
        return jax.nn.logsumexp(-jnp.sum((x - centres) ** 2, axis=1) * 8)

    starts = np.hstack([np.zeros((3, 1 + COUNT)), centres]).repeat(4, axis=0)
    starts[:, 0] = np.where(np.arange(12) < 4, -0.5, -25)
    starts[:, 1 : 1 + COUNT] = np.exp(starts[:, :1]) * noise(12, COUNT)
    race = finished_race(*setting(beside(modes), starts, 300))
    shares = [share_where(race, lambda x, k=k: x[:, 1 + COUNT + k] > 10) for k in range(3)]
    assert (min(shares) > 0.05) == is_lifted


def test_the_strongest_funnel_is_offered_alone_too():
    def logdensity(x):
        return funnel(x[: 1 + COUNT]) + funnel(x[1 + COUNT :])

    context, _ = setting(logdensity, np.zeros((1, COUNT + 4)))
    is_scale = np.isin(np.arange(COUNT + 4), [0, 1 + COUNT])
    points = np.where(is_scale, noise(32, COUNT + 4) - 2, 0.1 * noise(32, COUNT + 4))
    widths = widths_at(context.evaluator, points, np.ones(COUNT + 4))
    scales = points[0], widths[0], points.std(axis=0)
    found = find_funnels(context.evaluator, (points, widths), *scales, np.ones(COUNT + 4, bool))
    assert [drivers.axes.tolist() for drivers in found] == [[0, 1 + COUNT], [0]]
