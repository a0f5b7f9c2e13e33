"""The part of the map that is fitted to the density, with no word from a model.

A few *drivers* g pass through. Given them, each other coordinate is taken to be the product of two
Gaussian factors, a prior and its data, whose log precisions ℓ₁, ℓ₂ and centres are linear in g:

    u = (P₁ m₁ + P₂ m₂ + √P₂ c) / P + z / √P,    Pᵣ = exp ℓᵣ,    P = P₁ + P₂.

The term in c is the centre of a non-centred site, which shrinks as its scale grows. Where a
stretch of coordinates is coupled, as in a random walk, u holds its coefficients in a fixed basis.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np

from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._folds.layer import namespace

_MAX_LOG_PRECISION = 80.0  # so that float32 holds a standard deviation


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Drivers:
    """Its methods take NumPy or JAX arrays, with any leading axes."""

    role: ClassVar[str] = "drivers"  # its field in `Coordinates`

    axes: Any  # [K], the drivers' places
    origin: Any  # [K]
    is_child: Any  # [p]; all others pass through
    log_precisions: Any  # [2, 1 + K, p], the intercept and slopes of ℓ₁ and ℓ₂
    centres: Any  # [3, 1 + K, p], those of m₁, m₂ and c
    bases: tuple[Any, ...] = ()  # each [n, n], with a basis vector in each row
    inverses: tuple[Any, ...] = ()
    error_gains: tuple[Any, ...] = ()  # the lengths of their columns
    log_basis_volume: Any = 0.0
    starts: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @classmethod
    def fixed(
        cls,
        axes: Sequence[int],
        is_child: np.ndarray,
        centre: np.ndarray,
        widths: np.ndarray,
        spans: Sequence[range],
    ) -> "Drivers":
        """Give a map with these drivers and stretches, that so far only shifts and scales."""
        shape, places = (1 + len(axes), len(centre)), np.array(axes, np.int32)
        log_precisions, centres = np.zeros((2, *shape)), np.zeros((3, *shape))
        log_precisions[:, 0], centres[:2, 0] = -np.log(2 * widths**2), centre
        drivers = cls(places, centre[places], is_child, log_precisions, centres)
        return drivers.with_bases([np.eye(len(own)) for own in spans], [own.start for own in spans])

    @property
    def is_mapped(self) -> np.ndarray:
        """[p], whether a coordinate is a driver or is moved by them."""
        return self.is_child | np.isin(np.arange(len(self.is_child)), self.axes)

    @property
    def spans(self) -> list[slice]:
        """The coupled stretches."""
        return [slice(at, at + len(own)) for at, own in zip(self.starts, self.bases, strict=True)]

    def features(self, points: Any) -> Any:
        """Give [..., 1 + K]: one, and each driver's distance from its origin."""
        offsets = points[..., self.axes] - self.origin
        xp = namespace(offsets)
        return xp.concatenate([xp.ones_like(offsets[..., :1]), offsets], axis=-1)

    def factor_weights(self, features: Any) -> tuple[list[Any], Any]:
        """Give what multiplies m₁, m₂ and c, and P."""
        xp, most = namespace(features, self.centres), _MAX_LOG_PRECISION
        first, second = (xp.clip(features @ own, -most, most) for own in self.log_precisions)
        root = xp.exp(second / 2)
        total = xp.exp(first) + root * root
        third = root / total
        return [1 - root * third, root * third, third], total

    def conditionals(self, points: Any) -> tuple[Any, Any]:
        """Give the mean of u and its standard deviation, from the drivers alone."""
        return self._terms(points)[:2]

    def _terms(self, points: Any) -> tuple[Any, Any, list[Any], list[Any]]:
        """Give the same, and then m₁, m₂ and c, and what multiplies them."""
        features = self.features(points)
        xp, (weights, total) = namespace(features), self.factor_weights(features)
        centres = [features @ own for own in self.centres]
        means = weights[0] * centres[0] + weights[1] * centres[1] + weights[2] * centres[2]
        scales = xp.where(self.is_child, 1 / xp.sqrt(total), 1)
        return self.is_child * means, scales, centres, weights

    def forward(self, whitened: Any) -> tuple[Any, Any]:
        """Give the mapped points, and the log determinant of the map."""
        return self.linearised(whitened)[:2]

    def linearised(self, whitened: Any, eps: float = 0.0) -> tuple[Any, Any, Callable[[Any], Any]]:
        """Give the same, and a function from ∇ log Π there to the gradient of the density of z.

        The log determinant is −inf where a relative error of `eps` exceeds a standard deviation.
        Rounding there would merge many z into one point, and so invent mass.
        """
        means, scales, (first, second, third), weights = self._terms(whitened)
        xp, offsets = namespace(means), whitened * scales

        def pull_back(gradients: Any) -> Any:
            slopes = self.rotated(gradients, tuple(basis.T for basis in self.bases))
            own = self.is_child * slopes
            by_centre = [own * weight for weight in weights]
            # The derivatives by log P, and by the log odds of P₂ / P.
            by_total = -(own * offsets + self.is_child) / 2 - by_centre[2] * third
            by_share = by_centre[1] * weights[0] * (second - first)
            by_precision = [
                by_total * weights[0] - by_share,
                by_total * weights[1] + by_share + by_centre[2] * third / 2,
            ]
            terms = [*self.log_precisions, *self.centres]
            by_driver = sum(
                x @ y[1:].T for x, y in zip(by_precision + by_centre, terms, strict=True)
            )
            places = self.axes[:, None] == np.arange(len(self.is_child))
            return slopes * scales + by_driver @ places.astype(slopes.dtype)

        log_volumes = xp.log(scales).sum(axis=-1) + self.log_basis_volume
        points = self.rotated(means + offsets, self.bases)
        if eps:
            is_lost = xp.any(self.is_child & (scales < eps * self._sizes(points)), axis=-1)
            log_volumes = xp.where(is_lost, -np.inf, log_volumes)
        return points, log_volumes, pull_back

    def _sizes(self, points: Any) -> Any:
        """Give how far each coefficient moves, for a relative error of 1 in the points."""
        xp, parts, done = namespace(points), [], 0
        for span, gains in zip(self.spans, self.error_gains, strict=True):
            typical = xp.abs(points[..., span]).mean(axis=-1, keepdims=True)
            parts += [xp.abs(points[..., done : span.start]), typical * gains]
            done = span.stop
        return xp.concatenate([*parts, xp.abs(points[..., done:])], axis=-1)

    def inverse(self, points: Any) -> Any:
        means, scales = self.conditionals(points)
        return (self.rotated(points, self.inverses) - means) / scales

    def rotated(self, points: Any, matrices: tuple[Any, ...]) -> Any:
        """Give the points with each coupled stretch multiplied by its matrix."""
        parts, done = [], 0
        for start, matrix in zip(self.starts, matrices, strict=True):
            parts += [points[..., done:start], points[..., start : start + len(matrix)] @ matrix]
            done = start + len(matrix)
        return namespace(points).concatenate([*parts, points[..., done:]], axis=-1)

    def with_bases(self, bases: Sequence[np.ndarray], starts: Sequence[int]) -> "Drivers":
        """Give the same, with coupled stretches that begin at `starts`."""
        inverses = tuple(map(np.linalg.inv, bases))
        return dataclasses.replace(
            self,
            bases=tuple(bases),
            inverses=inverses,
            error_gains=tuple(np.linalg.norm(own, axis=0) for own in inverses),
            log_basis_volume=sum((np.linalg.slogdet(own)[1] for own in bases), np.float64()),
            starts=tuple(starts),
        )
