import jax.numpy as jnp
import numpy as np

from gamcmc_jax._base.density import trace_density_and_gradient
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._warmup.cliffs import has_cliffs


def test_a_jump_is_a_cliff_but_a_kink_a_ripple_or_a_wall_is_not():
    def logdensity(point):
        kind, x = point
        kinds = [jnp.floor(x), 5 * jnp.abs(x), jnp.sin(20 * x), jnp.where(abs(x) < 0.3, jnp.nan, 0)]
        return jnp.stack(kinds)[kind.astype(int)] - x**2 / 2

    density = trace_density_and_gradient(logdensity, Layout.of(np.zeros(2, np.float32)))
    places = np.random.default_rng(0).normal(size=20)
    groups = [np.column_stack([np.full(20, kind), places]) for kind in range(4)]
    assert has_cliffs(density, groups).tolist() == [True, False, False, False]
    assert not has_cliffs(density, [groups[0][:1]]).any()
