import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions.transforms import StickBreakingTransform

from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._folds.periods import Periods
from gamcmc_jax._modes.search import search
from gamcmc_jax._modes.seeds import Seed
from gamcmc_jax._modes.symmetries import find_symmetries
from tests.invariance import normal_logdensity
from tests.warmup.contexts import noise, setting


def layers_of(logdensity, samples):
    return search(*setting(logdensity, samples)).fold.layers


def chain_model(tilt):
    """Three states, with a transition matrix and a scale that no relabelling moves."""
    orders = np.array([[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]])
    counts = np.array([[40, 5, 9], [3, 60, 20], [15, 4, 30]])

    def logdensity(x):
        moves = jnp.log(StickBreakingTransform()(x["moves"]))

        def term(order):
            fit = normal_logdensity((x["means"][order] - np.array([-4, 1, 5])) / 0.3)
            return fit + jnp.sum(counts * moves[order][:, order])

        rest = normal_logdensity((x["scale"] - np.array([0, 9, 18])) / 0.2) + tilt * x["means"][0]
        return jax.nn.logsumexp(jax.vmap(term)(orders)) + rest

    return logdensity


@pytest.mark.parametrize(("tilt", "is_found"), [(0.0, True), (0.2, True), (5.0, False)])
def test_relabellings_are_found_on_both_axes_of_a_simplex_matrix(tilt, is_found):
    samples = {"means": 4 * noise(30, 3), "moves": noise(30, 3, 2), "scale": noise(30, 3)}
    layers = layers_of(chain_model(tilt), samples)
    members = [(m.start, m.axes, m.is_simplex) for layer in layers for m in layer.members]
    assert members == [(0, (0,), False), (3, (0, 1), True)] * is_found


def test_a_period_is_found_at_a_peak_in_a_corner_of_walls():
    sides = np.resize([1, -1], 10)

    def logdensity(x):
        inward = sides * x[1:]
        return 3 * jnp.cos(x[0]) - jnp.where(jnp.all(inward > 0), inward.sum(), jnp.inf)

    context, _ = setting(logdensity, np.append(0, sides)[None].astype(float))
    peak = Seed.at(np.append(0, 1e-6 * sides), 3.0, np.ones(11))
    assert np.flatnonzero(find_symmetries(context, peak, False).is_periodic).tolist() == [0]


def test_a_symmetry_that_leads_to_no_other_mode_is_not_used():
    assert layers_of(normal_logdensity, noise(10, 4)) == ()


def test_a_relabelling_is_used_though_most_of_its_components_coincide():
    def logdensity(x):  # one component has data, and the others follow their prior
        return normal_logdensity(x) + jax.nn.logsumexp(-((x - 5) ** 2) / 0.02)

    [layer] = layers_of(logdensity, 3 * noise(30, 5))
    assert layer.is_exact and len(layer.slots) == 5


@pytest.mark.parametrize("packing", ["by kind", "by component", "scalars"])
def test_relabellings_are_found_where_shapes_give_no_hint(packing):
    y = (np.arange(4)[:, None] * 5 + noise(4, 30)).ravel()

    def logdensity(position):
        x = jnp.hstack(jax.tree.leaves(position))
        means, logits = x[1:].reshape(4, 2).T if packing == "by component" else x[1:].reshape(2, 4)
        terms = jax.nn.log_softmax(logits) - ((y[:, None] - means) / jnp.exp(x[0])) ** 2 / 2
        prior = normal_logdensity(jnp.hstack([x[0], means / 10, logits]))
        return jax.nn.logsumexp(terms, axis=1).sum() - len(y) * x[0] + prior

    samples = 3 + 4 * noise(40, 9)
    [layer] = layers_of(logdensity, list(samples.T) if packing == "scalars" else samples)
    shape = (4, 2) if packing == "by component" else (2, 4)
    assert layer.members == ((1, shape, (shape.index(4),), False),)


@pytest.mark.parametrize("count", [2, 4])
def test_signs_that_flip_together_across_sites_are_found(count):
    sizes = np.array([2.0, 3, 5, 8])[:count]

    def logdensity(x):
        fit = normal_logdensity((x["left"] * x["right"] - sizes[:, None]).ravel() / 0.2)
        return fit + normal_logdensity(x["left"][:, 0] / 3) + normal_logdensity(x["right"].ravel())

    samples = {"left": noise(30, count, 1), "right": noise(30, count, 3)[::-1]}
    [layer] = layers_of(logdensity, samples)
    assert layer.is_symmetry
    assert sorted(np.flatnonzero(layer.owners == block).tolist() for block in range(count)) == [
        [k, *range(count + 3 * k, count + 3 * k + 3)] for k in range(count)
    ]


def test_a_few_signs_among_many_coordinates_are_found_without_trying_each():
    size = 4000

    def logdensity(x):
        return normal_logdensity((x[:3] ** 2 - 9) / 0.5) + normal_logdensity(x[3:] - 3)

    context, _ = setting(logdensity, np.zeros((1, size)))
    peak, widths = np.full(size, 3.0), np.where(np.arange(size) < 3, 0.08, 1)
    tracemalloc.start()
    fold = find_symmetries(context, Seed(peak, 0.0, widths, True, False, 1, peak[None]), False)
    memory = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(fold.layers[0].owners >= 0).tolist() == [0, 1, 2]
    assert context.evaluator.total < size / 4 and memory < size**2


def test_blocks_are_coordinates_that_switch_together():
    def logdensity(x):
        pairs = x[:16].reshape(8, 2) - np.arange(8)[:, None]
        near = -jnp.sum(pairs**2, axis=1) / 0.2
        far = -jnp.sum((pairs - np.array([3, -2])) ** 2, axis=1) / 0.4
        return jnp.sum(jnp.logaddexp(near, far)) + normal_logdensity(x[16])

    centre = np.append(np.arange(8)[:, None] + [1.2, -0.8], 0)
    [layer] = layers_of(logdensity, centre + noise(100, 17))
    assert isinstance(layer, Blocks) and not layer.is_symmetry
    assert layer.owners.tolist() == [*np.repeat(range(8), 2), -1]


@pytest.mark.parametrize("tilt", [0.0, 0.2])
def test_independent_choices_are_not_taken_for_components(tilt):
    fields = tilt * noise(12)

    def logdensity(x):  # any reordering is a symmetry, or nearly one, but so is any one switch
        return jnp.sum(fields * x - 3 * (x - 1) ** 2 * (x - 4) ** 2)

    [layer] = layers_of(logdensity, 2.5 + noise(60, 12))
    assert isinstance(layer, Blocks) and layer.owners.tolist() == list(range(12))


def test_a_coordinate_that_switches_only_with_a_scattered_one_is_no_block():
    def logdensity(x):  # x[0] and x[8] can't switch without each other
        sides = -((x[1:8] - np.arange(7)) ** 2) * (x[1:8] - np.arange(7) - 3) ** 2
        peaks = np.array([[0, 0], [5, 4], [5, 8], [5, 12], [5, 16]])
        pairs = -jnp.sum((x[::8] - peaks) ** 2, axis=1) / 0.2
        return jnp.sum(sides) + jax.nn.logsumexp(pairs)

    centre, spread = np.r_[2.5, np.arange(7) + 1.5, 8], np.r_[4, np.ones(7), 6]
    [layer] = layers_of(logdensity, centre + spread * noise(200, 9))
    assert layer.owners.tolist() == [-1, *range(7), -1]


@pytest.mark.parametrize(("spread", "shift"), [(1.0, 1 / 7), (3.0, 1 / 7), (5.0, 0.0)])
def test_a_block_gets_every_well_with_mass_though_no_climb_ended_there(spread, shift):
    shifts = shift * np.arange(6)

    def logdensity(x):  # Rastrigin's, whose signs can also flip unless it is shifted
        x = x - shifts
        return jnp.sum(10 * jnp.cos(2 * np.pi * x) - x**2 / 4)

    found = search(*setting(logdensity, spread * noise(40, 6)))
    [layer] = found.fold.layers
    assert layer.owners.tolist() == list(range(6))
    for axis, count in enumerate(layer.num_wells):
        wells = np.round(layer.centres[:count, axis] - shifts[axis]).tolist()
        assert len(set(wells)) == count and set(wells) >= set(range(-5, 6))


def test_a_checkerboard_is_not_taken_for_blocks():
    def logdensity(x):  # only an even number of coordinates may switch
        wells = -jnp.sum((x - np.arange(7)) ** 2 * (x - np.arange(7) - 4) ** 2)
        return wells + 60 * jnp.prod(jnp.cos(np.pi * (x - np.arange(7)) / 4))

    assert layers_of(logdensity, np.arange(7) + 2 + 2 * noise(200, 7)) == ()


@pytest.mark.parametrize(("prior", "is_found"), [(0.0, True), (1e-3, False)])
def test_a_period_is_found_only_if_it_is_exact(prior, is_found):
    def logdensity(x):
        return 20 * jnp.cos(x[0] - 3) - prior * x[0] ** 2 + normal_logdensity(x[1])

    layers = layers_of(logdensity, np.array([[2.0, 0]]))
    assert [layer.is_periodic.tolist() for layer in layers if isinstance(layer, Periods)] == [
        [True, False]
    ] * is_found
