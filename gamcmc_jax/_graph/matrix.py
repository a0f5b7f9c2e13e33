"""A walk given by a dense transition matrix."""

import dataclasses

import jax
from jax import Array

from gamcmc_jax._base.arrays import draw_index


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class MatrixWalk:
    log_matrix: Array  # [m, m], −inf off the edges

    def draw(self, rng_key: Array, source: Array) -> Array:
        return draw_index(rng_key, self.log_matrix[source])

    def log_ratio(self, source: Array, destination: Array) -> Array:
        """P need not be reversible, so a one-way edge gives −inf and is always rejected."""
        return self.log_matrix[destination, source] - self.log_matrix[source, destination]

    def log_probabilities(self, source: Array) -> Array:
        return self.log_matrix[source]
