"""Maps that are deliberately wrong for their density, which must be exact all the same."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gamcmc_jax._base.density import trace_density_and_gradient
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._base.target import NormalPrior
from gamcmc_jax._kernels.mapped import MappedKernel
from gamcmc_jax._kernels.sampler import Moves
from gamcmc_jax._maps import map as maps
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.hierarchy import find_hierarchy
from gamcmc_jax._maps.host_mapped import HostMappedDensity
from gamcmc_jax._maps.map import MappedDensity
from gamcmc_jax._maps.sites import Likelihood
from tests.chains.kernels import exact_states, make_kernel, run_loop
from tests.invariance import TwoModes, assert_biased, assert_invariant, measure_drift
from tests.jump.test_transport import poor_regions
from tests.seeds import fixed_rng


def priors_fn(at):
    """Each kind of site: by element, in pairs, dense, and nested in another."""
    mean, scale = at["a"][0], jnp.exp(0.4 * at["a"][1])
    factor = jnp.array([[scale, 0], [0.3 * mean, 1 / scale]])
    priors = {
        "b": NormalPrior(jnp.full(1, 0.5 * mean), jnp.full(1, scale)),
        "c": NormalPrior(jnp.full((1, 2), 0.3 * at["b"][0]), factor[None]),
    }
    if "d" in at:
        priors["d"] = NormalPrior(jnp.full(5, at["c"][0, 1]), scale * jnp.arange(1.0, 6))
    return priors


def wrong_map(shapes):
    layout = Layout.of({name: jnp.zeros(shape) for name, shape in shapes.items()})
    target, rng = TwoModes(layout.size, gap=2.5), fixed_rng(0)
    described = types.SimpleNamespace(
        logdensity_fn=lambda at: target.logdensity(layout.flatten(at)),
        layout=layout,
        model=types.SimpleNamespace(priors_fn=priors_fn),
    )
    hierarchy, likelihoods = find_hierarchy(described), {}
    for site in hierarchy.sites:
        root = 0.5 * rng.normal(size=(1, site.size, site.size))
        likelihoods[site.name] = Likelihood(root @ root.mT, 0.3 * rng.normal(size=(1, site.size)))
    basis = np.eye(3) + 0.2 * rng.normal(size=(3, 3))
    drivers = Drivers(
        axes=np.array([1], np.int32),
        origin=np.array([0.2]),
        is_child=np.arange(layout.size) != 1,
        log_precisions=0.3 * rng.normal(size=(2, 2, layout.size)) - [[0.7], [0.4]],
        centres=0.2 * rng.normal(size=(3, 2, layout.size)),
    ).with_bases([basis], [2])
    places = np.arange(layout.size)
    compression = Compression(places % 2 == 0, 0.3 * np.cos(places), 1.5 + places / 4)
    inner = HostMappedDensity.of(MappedDensity.of(hierarchy, likelihoods), compression)
    return target, HostMappedDensity.of(inner, drivers)


SMALL = {"a": 2, "b": 1, "c": (1, 2)}


def test_a_map_has_its_inverse_and_its_jacobian(dtype):
    target, density = wrong_map(SMALL | {"d": 5})
    assert list(density.coordinates.likelihoods) == ["b", "c", "d"]
    whitened, step = np.random.default_rng(1).normal(size=(3, 1, target.size)), 0.01
    original, log_volumes = density.to_original(whitened)
    rounding = 300 * np.finfo(dtype).eps
    np.testing.assert_allclose(density.from_original(original), whitened, atol=rounding)

    moves = step * np.eye(target.size)
    ahead, behind = (density.to_original(whitened + sign * moves)[0] for sign in (1, -1))
    jacobians = (ahead - behind) / (2 * step)
    np.testing.assert_allclose(np.linalg.slogdet(jacobians)[1], log_volumes[:, 0], atol=1e-3)
    wanted = jax.vmap(target.logdensity)(original[:, 0]) + log_volumes[:, 0]
    np.testing.assert_allclose(density.values(whitened[:, 0]), wanted, rtol=rounding)


def test_the_host_and_the_device_both_give_the_gradient_of_a_mapped_density(dtype):
    target, density = wrong_map(SMALL | {"d": 5})
    points = np.random.default_rng(1).normal(size=(3, target.size)).astype(dtype)
    wanted = jax.jit(jax.vmap(jax.value_and_grad(density)))(points)
    rounding = 300 * np.finfo(dtype).eps * np.abs(wanted[1]).max()
    for found in (
        density.evaluate(points, True),
        jax.jit(jax.vmap(density.value_and_gradient))(points),
    ):
        for own, right in zip(found, wanted, strict=True):
            np.testing.assert_allclose(own, right, atol=rounding)


@pytest.mark.parametrize("has_basis", [False, True])
def test_rounding_deep_in_a_neck_invents_no_mass(has_basis, dtype):
    def funnel(x):
        return -jnp.sum(((x[1:] - 3) * jnp.exp(-x[0])) ** 2) / 2 - 4 * x[0]

    log_precisions, centres = np.zeros((2, 2, 5)), np.zeros((3, 2, 5))
    basis = np.linalg.qr(fixed_rng(0).normal(size=(4, 4)))[0] if has_basis else np.eye(4)
    log_precisions[0, 0], log_precisions[1, 1], centres[1, 0, 1:] = -80, -2, basis @ np.full(4, 3)
    drivers = Drivers(np.zeros(1, np.int32), np.zeros(1), np.arange(5) > 0, log_precisions, centres)
    inner = trace_density_and_gradient(funnel, Layout.of(jnp.zeros(5)))
    density = HostMappedDensity.of(
        inner, drivers.with_bases([basis], [1]) if has_basis else drivers
    )
    points = np.column_stack([[0, -5, -38, -60], np.full((4, 4), 5)]).astype(dtype)
    for values in density.values(points), jax.jit(jax.vmap(density))(points):
        np.testing.assert_allclose(values, [-50, -50, -np.inf, -np.inf], atol=0.01)


def drift_under_a_wrong_map():
    target, density = wrong_map(SMALL)
    plain = make_kernel(target, poor_regions(target), Moves(3, num_jumps=1, correlation=0.7))
    states = exact_states(target, plain)
    _, (draws, _) = run_loop(MappedKernel(dataclasses.replace(plain, density=density)), states, 10)
    return measure_drift(target, states.position, draws[:, -1])


def test_a_wrong_map_is_invariant():
    assert_invariant(drift_under_a_wrong_map())


def with_one_output_zero(function, place):
    def twin(*arguments):
        outputs = list(function(*arguments))
        outputs[place] *= 0
        return outputs

    return twin


@pytest.mark.parametrize(
    ("owner", "name", "place"),
    [(maps, "convert_sites", 2), (Drivers, "linearised", 1), (Compression, "linearised", 1)],
)
def test_a_twin_without_a_jacobian_is_biased(owner, name, place, monkeypatch):
    monkeypatch.setattr(owner, name, with_one_output_zero(getattr(owner, name), place))
    jax.clear_caches()  # a patched map of drivers looks the same to `jit`
    drift = drift_under_a_wrong_map()
    jax.clear_caches()
    assert_biased(drift)
