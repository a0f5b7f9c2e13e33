"""A fold is kept only while it loses no heavy peak."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._modes.search import follow, search
from gamcmc_jax._modes.seeds import Seed, shares_of
from gamcmc_jax._modes.wells import with_alike_wells
from tests.invariance import normal_logdensity
from tests.warmup.contexts import noise, setting


def share_of_seeds(found, is_chosen):
    return shares_of(found.seeds) @ [is_chosen(seed.point) for seed in found.seeds]


def hierarchy(link):
    """Each unit is seen through its square, and all share a mean with an even prior."""
    link = np.array([link])

    def logdensity(x):
        fit = normal_logdensity((x[1:] ** 2 - 4) / 0.3)
        return fit + normal_logdensity((x[1:] - x[0]) / link) + normal_logdensity(x[0] / 2)

    return logdensity


def magnet(coupling):
    """Units that pull on each other directly, with no shared parameter to show it."""
    coupling = np.array([coupling])

    def logdensity(x):
        return normal_logdensity((x**2 - 4) / 0.3) + jnp.sum(coupling * jnp.mean(x) ** 2)

    return logdensity


@pytest.mark.parametrize(
    ("model", "loose", "tight"), [(hierarchy, 3.0, 1.1), (magnet, 0.5, 6.0)], ids=["mean", "direct"]
)
def test_blocks_are_kept_only_if_they_can_switch_one_by_one(model, loose, tight):
    [layer] = search(*setting(model(loose), 2 * noise(100, 13))).fold.layers
    assert isinstance(layer, Blocks)
    found = search(*setting(model(tight), 2 * noise(100, 13)))
    assert not found.fold.layers
    assert share_of_seeds(found, lambda x: x.mean() < 0) == pytest.approx(0.5, abs=0.05)


def test_a_few_heavy_peaks_are_listed_though_blocks_could_cross_their_valley():
    found = search(*setting(hierarchy(1.15), 2 * noise(100, 8), 1000))  # it is under 5 deep
    assert not found.fold.layers and not found.has_unlisted
    assert share_of_seeds(found, lambda x: x.mean() < 0) == pytest.approx(0.5, abs=0.05)


def test_a_joint_mode_that_passes_for_blocks_keeps_its_peak_and_the_real_blocks_stay():
    # They suggest blocks of the first coordinate and of the next two, which the last mode defies.
    modes = np.array([[0.0, 0, 0], [0, 9, 9], [0, -9, -9], [6, 0, 3.5]])

    def logdensity(x):
        joint = jax.vmap(normal_logdensity)((x[:3] - modes) * np.array([3, 1, 1.1]))
        wells = 4 * jnp.cos(2 * x[3:]) - (x[3:] - 0.3) ** 2 / 8
        return jax.nn.logsumexp(joint - np.array([0, 0.5, 0.5, 3])) + jnp.sum(wells)

    samples = np.column_stack([np.tile(modes, (50, 1)), 2 * noise(200, 4)])
    found = search(*setting(logdensity, samples))
    [blocks] = found.fold.layers
    assert blocks.is_owned[3:].all() and not blocks.is_owned[0]
    assert any(np.allclose(seed.point[:3], modes[3], atol=0.2) for seed in found.seeds)


def test_a_peak_with_no_mass_makes_no_block_whose_wall_would_cut_a_tail():
    def logdensity(x):
        first = jnp.logaddexp(normal_logdensity(x[:1]), normal_logdensity((x[:1] - 12) / 3) - 15)
        return first + jnp.sum(4 * jnp.cos(2 * x[1:]) - (x[1:] - 0.3) ** 2 / 8)

    samples = np.column_stack([np.resize([0, 12], 200), 2 * noise(200, 5)])
    [blocks] = search(*setting(logdensity, samples)).fold.layers
    np.testing.assert_array_equal(blocks.is_owned, np.arange(6) > 0)


@pytest.mark.parametrize(("width", "offset"), [(6, 0), (6, 2.8), (0.2, 0)])
def test_a_mode_of_another_shape_is_no_well_of_the_coordinates_in_which_it_is_far(width, offset):
    centre = np.array([12, -12, offset, offset, 0])

    def logdensity(x):
        other = normal_logdensity((x[:5] - centre) / width) - 5 * np.log(width) + np.log(0.05)
        joint = jnp.logaddexp(normal_logdensity(x[:5]) + np.log(0.95), other)
        return joint + jnp.sum(4 * jnp.cos(2 * x[5:]) - (x[5:] - 0.3) ** 2 / 8)

    samples = np.column_stack([np.resize([0 * centre, centre], (200, 5)), 2 * noise(200, 4)])
    found = search(*setting(logdensity, samples))
    [blocks] = found.fold.layers
    np.testing.assert_array_equal(blocks.is_owned, np.arange(9) >= 5)
    assert share_of_seeds(found, lambda x: x[0] > 6) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize(
    ("count", "size", "is_kept"), [(3, 2, False), (3, 1, True), (6, 2, True)], ids=str
)
def test_wells_of_other_shapes_stay_only_if_they_are_many_or_of_one_coordinate(
    count, size, is_kept
):
    def logdensity(x):
        x = x.reshape(count, size)
        wells = jnp.logaddexp(-jnp.sum(x**2, axis=1) / 2, -jnp.sum((x - 9) ** 2, axis=1) * 4)
        return jnp.sum(wells)

    centres = np.outer([0.0, 9], np.ones(count * size))
    owners = np.repeat(np.arange(count, dtype=np.int32), size)
    blocks = Blocks.even(owners, centres, np.ones_like(centres), np.full(count, 2))
    best = Seed.at(centres[0], 0.0, np.ones(count * size))
    kept = with_alike_wells(setting(logdensity, centres)[0], blocks, best)
    assert (kept is not None and kept.is_owned.all()) == is_kept


PEAKS = np.array([[-2.0, 2], [2, -2], [9, 1]])


def exchangeable_but_for_one_peak(x):
    return jax.nn.logsumexp(jax.vmap(normal_logdensity)((x - PEAKS) / 0.2) - np.array([0, 0, 0.5]))


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("is_late", [False, True])
def test_a_relabelling_gives_way_to_a_peak_that_has_no_copy(side, is_late):
    def logdensity(x):
        return exchangeable_but_for_one_peak(x[::side])

    # The first start fixes the reference order, which the lone peak does not share.
    peaks = PEAKS[::2, ::side]
    context, sources = setting(logdensity, peaks[:1] if is_late else peaks)
    found = search(context, sources)
    if is_late:
        assert found.fold.layers
        found = follow(context, found, [peaks[1:]])
    assert not found.fold.layers
    wanted = np.exp(-0.5) / (2 + np.exp(-0.5))
    assert share_of_seeds(found, lambda x: x.max() > 5) == pytest.approx(wanted, abs=0.02)


def test_independent_blocks_are_found_beside_modes_of_other_coordinates():
    centres = np.array([[8.0, 0, -8, 16], [0, 8, 16, -8], [-8, -8, 0, 0], [16, 16, 8, 8]])
    centres[:, 1:] += [[0, 0, 0], [0, -8, 8], [8, 0, -8], [-8, 8, 0]]  # no two switch alike

    def logdensity(x):
        joint = jax.nn.logsumexp(-jnp.sum((x[:4] - centres) ** 2, axis=1) / 2)
        return joint + 8 * jnp.sum(jnp.cos(5 * x[4:])) + normal_logdensity(x[4:] - 0.2)

    samples = np.hstack([np.tile(centres, (60, 1)), 1.5 * noise(240, 2)])
    found = search(*setting(logdensity, samples, 1000))
    [layer] = found.fold.layers
    np.testing.assert_array_equal(layer.is_owned, np.arange(6) >= 4)
    np.testing.assert_allclose(np.sort(shares_of(found.seeds))[-4:], 0.25, atol=0.02)
