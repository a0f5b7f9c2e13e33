"""The part of the map that turns a coordinate's polynomial tails into exponential ones.

    x = c + s sinh((z − c) / s)

This is close to x = z within s of the centre c. Chains cross a polynomial tail by a random walk,
and so visit its far end too seldom for any run to notice (Johnson and Geyer, 2012).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._folds.layer import namespace

# The map is linear beyond this, some 80,000 scales out. Further on a user's code may overflow, or
# level off at a floor, which an ever larger Jacobian would turn into mass.
_MAX_ARGUMENT = 12.0


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Compression:
    """Its methods take NumPy or JAX arrays, with any leading axes, as those of `Drivers` do."""

    role: ClassVar[str] = "compression"  # its field in `Coordinates`
    bases: ClassVar[tuple[Any, ...]] = ()

    is_compressed: Any  # [p]; all others pass through
    centres: Any  # [p]
    scales: Any  # [p], positive

    def slopes(self, whitened: Any) -> Any:
        """Give dx/dz for each coordinate."""
        return namespace(whitened, self.scales).cosh(self._clipped(self._standardised(whitened)))

    def forward(self, whitened: Any) -> tuple[Any, Any]:
        """Give the mapped points, and the log determinant of the map."""
        return self.linearised(whitened)[:2]

    def linearised(self, whitened: Any, eps: float = 0.0) -> tuple[Any, Any, Callable[[Any], Any]]:
        """Give the same, and a function from ∇ log Π there to the gradient of the density of z.

        No width shrinks under this map, so rounding by `eps` loses nothing.
        """
        arguments = self._standardised(whitened)
        xp, clipped = namespace(arguments), self._clipped(arguments)
        slopes = xp.cosh(clipped)
        offsets = xp.sinh(clipped) + slopes * (arguments - clipped)

        def pull_back(gradients: Any) -> Any:
            is_curved = xp.abs(arguments) < _MAX_ARGUMENT
            return gradients * slopes + is_curved * xp.tanh(clipped) / self.scales

        return self._placed(offsets, whitened), xp.log(slopes).sum(axis=-1), pull_back

    def inverse(self, points: Any) -> Any:
        offsets = self._standardised(points)
        xp = namespace(offsets)
        arguments = xp.arcsinh(offsets)
        clipped = self._clipped(arguments)
        linear = clipped + (offsets - xp.sinh(clipped)) / xp.cosh(clipped)
        return self._placed(xp.where(xp.abs(arguments) < _MAX_ARGUMENT, arguments, linear), points)

    def _standardised(self, points: Any) -> Any:
        offsets = (points - self.centres) / self.scales
        return namespace(offsets).where(self.is_compressed, offsets, 0)

    def _placed(self, offsets: Any, others: Any) -> Any:
        points = self.centres + self.scales * offsets
        return namespace(points).where(self.is_compressed, points, others)

    @staticmethod
    def _clipped(arguments: Any) -> Any:
        return namespace(arguments).clip(arguments, -_MAX_ARGUMENT, _MAX_ARGUMENT)
