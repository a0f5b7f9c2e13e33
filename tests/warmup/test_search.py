import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.mixtures.targets import Mixture
from gamcmc_jax._base import thresholds
from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._modes import recombine
from gamcmc_jax._modes import search as searching
from gamcmc_jax._modes.climb import Climb
from gamcmc_jax._modes.scout import scout
from gamcmc_jax._modes.search import search, wide_fit
from gamcmc_jax._modes.seeds import Seed, best_seed
from gamcmc_jax._modes.widths import gradient_widths
from tests.invariance import normal_logdensity
from tests.warmup.contexts import noise, setting


@pytest.fixture
def no_blocks(monkeypatch):
    """For lattices of peaks that stand in for rugged ground, and that blocks would solve."""
    monkeypatch.setattr(searching, "with_blocks", lambda *_: None)


def live(found):
    return [seed for seed in found.seeds if not seed.is_neck]


@pytest.mark.parametrize(("size", "count"), [(2, 3), (10, 30), (100, 4)])
def test_modes_are_counted_with_no_scale_given(size, count):
    target = Mixture(size, weights=np.geomspace(1, 100, count))
    found = search(*setting(target.logdensity, target.approximate(120), 1000))
    owners = target.membership(np.stack([seed.point for seed in found.seeds])).argmax(axis=1)
    assert sorted(owners) == list(range(count))


def test_gradients_give_widths_in_far_fewer_evaluations_than_there_are_axes():
    widths = np.geomspace(1e-4, 1e4, 500)
    context, _ = setting(lambda x: normal_logdensity(x / widths), np.zeros((1, 500)))
    found = gradient_widths(context.evaluator, noise(32, 500) * widths, 0.03)
    np.testing.assert_allclose(found / widths, 1, rtol=0.1)
    assert context.evaluator.total < 32 * 50


def test_one_plain_mode_ends_the_search_after_its_first_round():
    context, sources = setting(lambda x: normal_logdensity(x - 0.3), noise(9, 5), is_searched=True)
    found = search(context, sources)
    assert len(found.seeds) == 1 and found.is_complete
    assert context.evaluator.total < context.budget.allowance


def test_a_few_starts_that_find_many_modes_are_followed_by_more():
    def logdensity(x):  # 16 equal peaks
        return 8 * jnp.sum(jnp.cos(x)) - jnp.sum(jnp.maximum(jnp.abs(x - np.pi) - 11, 0) ** 2)

    context, sources = setting(logdensity, np.pi + 4 * noise(300, 2), is_searched=True)
    assert search(context, sources._replace(num_starts=6)).num_starts >= 4 * 16


def test_several_modes_earn_a_second_round_of_starts():
    def starts(gap):
        gap = np.array([gap])
        both = lambda x: jnp.logaddexp(normal_logdensity(x - gap), normal_logdensity(x + gap))  # noqa: E731
        return search(*setting(both, 3 * noise(20, 2), is_searched=True)).num_starts

    assert starts(3.0) > 2 * starts(0.0)


def test_the_wells_of_a_block_of_several_coordinates_count_as_basins():
    centres = np.array([[0.0, 0, 0], [9, 9, 9]])
    blocks = Blocks.even(np.array([0, 0, 1], np.int32), centres, np.ones((2, 3)), np.array([2, 2]))
    ends = np.repeat(centres, [98, 2], axis=0)
    climbs = [Climb(ends, np.zeros(100), np.ones(100, bool), ends[:, None])]
    seed = dataclasses.replace(Seed.at(centres[0], 0.0, np.ones(3)), hits=100)
    found = searching.SearchResult([seed], Fold((blocks,)), climbs)
    assert searching._basins(found) == [[100], [98, 2]]
    assert searching._screening_allowances(found) == max(thresholds.SCREEN_ALLOWANCES)
    assert not searching._screening_allowances(dataclasses.replace(found, fold=Fold()))


def test_starts_widen_until_they_take_in_far_modes():
    centres = 30 * noise(12, 20)
    target = lambda x: jax.nn.logsumexp(jax.vmap(normal_logdensity)(x - centres))  # noqa: E731
    assert len(search(*setting(target, noise(1, 20))).seeds) == 1
    found = search(*setting(target, noise(20, 20), 1000, is_searched=True))
    assert len(found.seeds) == 12 and found.is_complete


def ripples(x):
    return jnp.sum(30 * jnp.cos(2 * np.pi * (x - 0.1)) - 4 * (x - 3.1) ** 2)


@pytest.mark.usefixtures("no_blocks")
def test_recombination_gets_behind_ripples_that_trap_every_climb(monkeypatch):
    def distance():
        found = search(*setting(ripples, 8 * noise(64, 6)))
        return np.abs(found.fold.fold(best_seed(found.seeds).point) - 3.1).max()

    assert distance() < 0.01
    monkeypatch.setattr(searching, "_evolved", lambda _, found, __: found)
    assert distance() > 0.9


@pytest.mark.usefixtures("no_blocks")
def test_a_second_summit_under_ripples_is_found_from_its_own_slopes(monkeypatch):
    centres, slopes = np.array([[3.0], [-4.0]]), np.array([[6.0], [3.0]])

    def two_summits(x):
        return jnp.sum(20 * jnp.cos(2 * np.pi * x)) + jnp.max(
            -jnp.sum(slopes * (x - centres) ** 2, 1)
        )

    def count_summits():
        found = search(*setting(two_summits, 5 * noise(400, 7), 1000))
        return sum(seed.logdensity > 139.9 for seed in found.seeds)

    assert count_summits() == 2
    monkeypatch.setattr(searching, "rival_basins", lambda *_: [])
    assert count_summits() == 1


@pytest.mark.usefixtures("no_blocks")
def test_a_mode_of_one_part_that_was_met_at_a_poor_peak_is_tried_at_the_best(monkeypatch):
    aliases, modes = 20 * noise(40, 3), 20 * noise(3, 12)
    scales = np.array([[1.0], [1.0], [0.1]])  # so that no other offspring lands in the last basin

    def product(x):
        first = jax.vmap(normal_logdensity)(x[:3] - aliases) - 2.0 * np.arange(40)
        second = jax.vmap(normal_logdensity)((x[3:] - modes) / scales)
        return jax.nn.logsumexp(first) + jax.nn.logsumexp(second)

    pairs = [(alias, mode) for alias in aliases for mode in modes[:2]] + [(aliases[-1], modes[2])]

    def count_summits():
        seeds = search(*setting(product, np.stack(list(map(np.hstack, pairs))))).seeds
        return sum(seed.logdensity > best_seed(seeds).logdensity - 1 for seed in seeds)

    assert count_summits() == 3
    monkeypatch.setattr(recombine, "_crossed_with_best", lambda *_: np.zeros((0, 15)))
    assert count_summits() == 2


def test_a_search_is_complete_when_offspring_show_blocks_that_leave_one_peak():
    def lattice(x):
        return jnp.sum(20 * jnp.cos(np.array([1, 1.3]) * x) - (x - 0.4) ** 2 / 200)

    found = search(*setting(lattice, np.array([[0, 0], [6.3, 4.8], [-6.3, 0]])))
    assert len(found.fold.layers) == len(found.seeds) == 1 and found.is_complete


def test_the_scout_reaches_mass_that_no_gradient_points_to():
    def terraces(x):
        return -20 * jnp.floor(jnp.linalg.norm(x - 3))

    context, _ = setting(terraces, np.zeros((1, 6)))
    points = scout(context, wide_fit(5 * noise(100, 6)), 50_000, 32)
    assert context.evaluator.values(points).max() == 0


def test_a_search_that_runs_out_of_budget_says_that_it_is_not_complete():
    centres = 30 * noise(400, 10)
    target = lambda x: jax.nn.logsumexp(jax.vmap(normal_logdensity)(x - centres))  # noqa: E731
    assert not search(*setting(target, 30 * noise(5, 10), 20, is_searched=True)).is_complete


@pytest.mark.parametrize("num_starts", [8, 256])
def test_a_search_whose_budget_ends_needs_several_starts_for_each_mode(num_starts, monkeypatch):
    target = Mixture(4, weights=np.ones(6))
    context, sources = setting(target.logdensity, target.approximate(120), is_searched=True)
    monkeypatch.setattr(thresholds, "SEARCH_SHARE", 0.0)
    found = search(context, sources._replace(num_starts=num_starts))
    assert found.is_complete == (num_starts > 4 * 6)


def test_peaks_along_a_curved_ridge_are_one_seed():
    def shells(x):
        radii = jnp.linalg.norm(x - np.outer([0, 9], np.arange(1, 9) / 8), axis=1)
        return jax.nn.logsumexp(-50 * (radii - 2) ** 2)

    found = search(
        *setting(shells, np.vstack([noise(60, 8), noise(60, 8) + 9 * np.arange(1, 9) / 8]))
    )
    assert len(found.seeds) == 2


def funnel(x):  # a log scale, a mean and some effects
    effects = normal_logdensity((x[2:] - x[1]) / jnp.exp(x[0])) - (len(x) - 2) * x[0]
    return x[0] - jnp.exp(x[0]) + normal_logdensity((x[1] - 3) / 5) + effects


def test_a_neck_whose_mass_rounding_invents_is_no_seed_but_its_body_is():
    seeds = search(*setting(funnel, noise(50, 12))).seeds
    best, highest = best_seed(seeds), max(seeds, key=lambda seed: seed.logdensity)
    assert best.is_funnel and best.point[0] > -3
    assert highest.is_neck and highest.logdensity + highest.volume > best.score


def test_a_mode_too_narrow_for_the_precision_is_kept_to_be_warned_of():
    def spike(x):
        return jnp.logaddexp(normal_logdensity(x), normal_logdensity((x - 30) / 1e-5) + 35)

    seeds = live(search(*setting(spike, np.array([[0.5, 0, 0], [30, 30, 30]]))))
    assert sorted(round(seed.point[0]) for seed in seeds) == [0, 30]


def test_a_slab_that_climbs_cross_on_their_way_to_a_spike_is_a_seed():
    def spike(x):
        return jnp.logaddexp(normal_logdensity(x), normal_logdensity(10 * x) + 10 * np.log(10))

    seeds = live(search(*setting(spike, 3 * noise(30, 10))))
    np.testing.assert_allclose(sorted(np.median(seed.widths) for seed in seeds), [0.1, 1], rtol=0.5)


def test_an_adaptive_solver_is_spared_the_lowest_starts():
    def looped(x):
        steps = jax.lax.while_loop(lambda n: n < jnp.abs(x[0]), lambda n: n + 1, 0.0)
        return normal_logdensity(x) + 0 * steps

    def lowest(logdensity):
        context, sources = setting(logdensity, 10 * noise(50, 2), is_searched=True)
        return context.evaluator.values(
            np.vstack(searching._drawn(context, sources.draw, 200))
        ).min()

    assert lowest(looped) > lowest(normal_logdensity) / 3
