import jax
import jax.numpy as jnp
import numpy as np

from gamcmc_jax._base.density import trace_density
from gamcmc_jax._base.layout import Layout

LAYOUT = Layout.of(np.zeros(2))
ORIGIN = np.zeros((1, 2))


def test_new_data_compiles_nothing_and_is_never_stale(compilations):
    data = {"centre": np.array([1.0, 0.0])}

    def logdensity(x):
        return -jnp.sum((x - data["centre"]) ** 2)

    assert trace_density(logdensity, LAYOUT).values(ORIGIN) == -1
    data["centre"] = np.array([0.0, 3.0])
    with compilations() as compiled:
        assert trace_density(logdensity, LAYOUT).values(ORIGIN) == -9
    assert not compiled


def test_densities_that_differ_only_deep_inside_are_told_apart():
    def nested(centre):
        return jax.jit(lambda x: -jnp.sum((x - np.array([centre, 0.0])) ** 2))

    def by_callback(value):
        result = jax.ShapeDtypeStruct((), np.float32)
        return lambda x: jax.pure_callback(
            lambda _: np.float32(-(value**2)), result, x, vmap_method="sequential"
        )

    for make in (nested, by_callback):
        assert [trace_density(make(c), LAYOUT).values(ORIGIN) for c in (1.0, 2.0)] == [-1, -4]
