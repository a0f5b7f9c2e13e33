"""Starting points for a search, spread as the prior suggests and as NumPyro's own are."""

from typing import Any

import jax
import numpy as np
from jax import Array

from gamcmc_jax._base.layout import Layout
from gamcmc_jax.numpyro._program import Program
from gamcmc_jax.numpyro._sites import Site, Sites
from gamcmc_jax.numpyro._target import Target, any_value

SEED = jax.ShapeDtypeStruct((2,), np.uint32)

_RADII = (2.0, 0.5, 2.0, 6.0)  # of uniform starts in unconstrained space; NumPyro's is 2


def new_seeds(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.integers(2**32, size=(count, *SEED.shape), dtype=SEED.dtype)


def key_from(seed: Array) -> Array:
    # Philox compiles sooner than JAX's default generator.
    return jax.random.wrap_key_data(seed, impl="philox4x32")


class Starts:
    """Families of random points, as [count, size] matrices."""

    def __init__(self, rng: np.random.Generator, target: Target) -> None:
        self.rng, self.layout = rng, Layout.of(target.example)
        sizes = [like.size for like in jax.tree.leaves(target.example)]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)  # each coordinate's site
        self._prior = Program(lambda seed: _prior_position(target, key_from(seed)), SEED)

    def uniform(self, count: int) -> np.ndarray:
        return np.resize(_RADII, (count, 1)) * self.rng.uniform(-1, 1, (count, self.layout.size))

    def prior(self, count: int) -> np.ndarray:
        """Prior draws, with uniform values where the prior is flat or its draw overflowed."""
        leaves = jax.tree.leaves(self._prior(new_seeds(self.rng, count)))
        points = np.concatenate([leaf.reshape(count, -1) for leaf in leaves], axis=1, dtype=float)
        return np.where(np.isfinite(points), points, self.uniform(count))

    def blend(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each site from one or the other: one vague prior need not spoil the other sites."""
        is_left = self.rng.random((len(left), self.owners[-1] + 1)) < 0.5
        return np.where(is_left[:, self.owners], left, right)


def _prior_position(target: Target, rng_key: Array) -> Sites:
    flat = set()

    def choose(site: Site) -> Any:
        try:
            return site["fn"](**site["kwargs"])
        except NotImplementedError:
            flat.add(site["name"])
            return any_value(site)

    position = target.position_of(target.call.trace(choose, rng_key))
    return {name: value * np.nan if name in flat else value for name, value in position.items()}
