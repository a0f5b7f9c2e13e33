"""All of a posterior's labels together.

With ℓ the label of θ and U_ℓ its map, the pair (ℓ, x = U_ℓ⁻¹ θ) has the density

    Π(U_ℓ x) |det U_ℓ′| 1[U_ℓ x has label ℓ].

Any move that keeps this is exact, whether or not the maps are true symmetries.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._folds.blocks import Blocks
from gamcmc_jax._folds.layer import Layer
from gamcmc_jax._folds.periods import Periods

Labels = tuple[Any, ...]  # one array for each layer


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Fold:
    """Each layer sees positions as the earlier ones folded them. With none, it does nothing."""

    layers: tuple[Layer, ...] = ()

    @property
    def reference(self) -> Labels:
        return tuple(layer.reference for layer in self.layers)

    @property
    def circles(self) -> "Fold":
        """The first layer alone if it makes some coordinates angles, and otherwise none."""
        return Fold(tuple(layer for layer in self.layers[:1] if layer.is_circle))

    @property
    def is_periodic(self) -> Any:
        """[p], whether each coordinate is an angle; or None if none is."""
        return cast(Periods, self.layers[0]).is_periodic if self.circles.layers else None

    @property
    def wells(self) -> Blocks | None:
        """The last layer, if it is of blocks whose wells are no symmetry."""
        blocks = self.layers[-1].blocks if self.layers else None
        return None if blocks is None or blocks.is_symmetry else blocks

    def split(self, points: Any) -> tuple[Any, Labels]:
        """Give the folded points, and their labels."""
        labels = []
        for layer in self.layers:
            labels.append(layer.locate(points))
            points = layer.fold(points, labels[-1])
        return points, tuple(labels)

    def fold(self, points: Any) -> Any:
        return self.split(points)[0]

    def unfold(self, points: Any, labels: Labels) -> Any:
        for layer, label in zip(self.layers[::-1], labels[::-1], strict=True):
            points = layer.unfold(points, label)
        return points

    def contains(self, points: Any, labels: Labels | None = None) -> Any:
        """Say whether folded points unfold into the cell of `labels`, by default the reference."""
        is_inside = np.ones(points.shape[:-1], bool)
        if self.circles.layers:  # any turn will do, and the other labels are those after wrapping
            found = self.split(points if labels is None else self.unfold(points, labels))[1]
            for own, label in zip(found[1:], (labels or self.reference)[1:], strict=True):
                is_inside = is_inside & (own == label).all(axis=-1)
            return is_inside
        for layer, label in zip(self.layers[::-1], (labels or self.reference)[::-1], strict=True):
            points = points if labels is None else layer.unfold(points, label)
            is_inside = is_inside & (layer.locate(points) == label).all(axis=-1)
        return is_inside

    def outward(self, points: Any) -> Any:
        points = self.circles.fold(points)
        return sum(layer.outward(points) for layer in self.layers)

    def log_volume(self, labels: Labels) -> Any:
        return sum(layer.log_volume(own) for layer, own in zip(self.layers, labels, strict=True))

    def log_weight(self, labels: Labels) -> Any:
        return sum(layer.log_weight(own) for layer, own in zip(self.layers, labels, strict=True))

    def draw(self, rng: np.random.Generator, count: int) -> Labels:
        return tuple(layer.draw(rng, count) for layer in self.layers)

    def moves(self, rng: np.random.Generator, points: np.ndarray) -> np.ndarray:
        """Give [p]: whether a coordinate is an angle, or differs between copies of the points."""
        is_moved = np.any(self.unfold(points, self.draw(rng, len(points))) != points, axis=0)
        return is_moved if self.is_periodic is None else is_moved | self.is_periodic

    def redraw(self, rng_key: Array, labels: Labels, turn: Array) -> Labels:
        """Give proposed labels: all new at turn 0, and later with one part of one layer changed."""
        redrawn = []
        for index, (layer, label) in enumerate(zip(self.layers, labels, strict=True)):
            fresh = layer.redraw(jax.random.fold_in(rng_key, index), label, turn == 0)
            is_due = (turn == 0) | (turn % len(self.layers) == index)
            redrawn.append(jnp.where(is_due, fresh, label))
        return tuple(redrawn)

    @property
    def symmetries(self) -> "Fold":
        """The layers whose copies all explain the data alike."""
        return Fold(tuple(layer for layer in self.layers if layer.is_symmetry))

    def astype(self, dtype: np.dtype) -> "Fold":
        return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, self)


def reflected(velocity: Any, normal: Any) -> Any:
    """Give the velocity mirrored in a wall; or unchanged, if `normal` is zero."""
    squares = (normal * normal).sum(axis=-1, keepdims=True)
    along = (normal * velocity).sum(axis=-1, keepdims=True)
    return velocity - 2 * along / (squares + (squares == 0)) * normal
