"""A density under a part of the map that the host can apply itself, and so compiles nothing."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.density import Density, with_finite_gradient
from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._compat.tracing import full_precision
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.hierarchy import Hierarchy
from gamcmc_jax._maps.map import Converted, Coordinates, MappedDensity, on_device, on_host

_BLOCK = 64
# Nominal, for one row and its gradient.
_COORDINATE_SECONDS = 4e-8
_BASIS_ENTRY_SECONDS = 2e-10


def density_under(density: Density, hierarchy: Hierarchy, coordinates: Coordinates) -> Density:
    """Give the density of z, for the hierarchy's own `density` of θ."""
    if coordinates.likelihoods:
        density = MappedDensity.of(hierarchy, coordinates.likelihoods)
    for part in (coordinates.compression, coordinates.drivers):
        density = HostMappedDensity.of(density, part) if part else density
    return density


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class HostMappedDensity(Density):
    """It has the code of `inner`, to say what that does, and no data of its own."""

    inner: Density  # of θ, or under the parts that come after this one
    part: Drivers | Compression

    @classmethod
    def of(cls, inner: Density, part: Drivers | Compression) -> "HostMappedDensity":
        rounded = on_device(part, inner.dtype)
        return cls([], inner.code, inner.gradient_code, inner.layout, inner, rounded)

    @functools.cached_property
    def host_part(self) -> Drivers | Compression:
        return on_host(self.part)

    @property
    def coordinates(self) -> Coordinates:
        own: dict[str, Any] = {self.part.role: self.host_part}
        return (self.inner.coordinates or Coordinates({}))._replace(**own)

    @property
    def map_seconds(self) -> float:
        entries = sum(basis.size for basis in self.part.bases)
        own = _COORDINATE_SECONDS * self.layout.size + _BASIS_ENTRY_SECONDS * entries
        return own + self.inner.map_seconds

    @property
    def _eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def __call__(self, flat: Array) -> Array:
        with full_precision():
            point, log_volume, _ = self.part.linearised(flat, self._eps)
        value = self.inner(point) + log_volume
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def value_and_gradient(self, flat: Array) -> tuple[Array, Array]:
        with full_precision():
            point, log_volume, pull_back = self.part.linearised(flat, self._eps)
            value, gradient = self.inner.value_and_gradient(point)
            return with_finite_gradient(value + log_volume, pull_back(gradient))

    @np.errstate(all="ignore")  # a point that overflows has no density
    def evaluate(
        self, points: np.ndarray, with_gradient: bool = False, *args: Any, **kwargs: Any
    ) -> list[np.ndarray]:
        rows = points.reshape(-1, self.layout.size).astype(self.dtype, copy=False)
        inner, log_volumes, pull_back = self.host_part.linearised(rows, self._eps)
        values, *gradients = self.inner.evaluate(inner, with_gradient, *args, **kwargs)
        pulled = [pull_back(np.where(np.isfinite(own), own, 0)) for own in gradients]
        values = (values + log_volumes).reshape(points.shape[:-1])
        return [values, *(own.reshape(points.shape) for own in pulled)]

    def compile(self, with_gradient: bool, batch: int) -> None:
        self.inner.compile(with_gradient, batch)

    def convert(self, point: Array, is_inverse: bool) -> Converted:
        """Give one point both ways, from z or else from θ. JAX can trace this."""
        with full_precision():
            inner = point if is_inverse else self.part.forward(point)[0]
            both = Converted(inner, inner, 0.0, [])
            if isinstance(self.inner, MappedDensity | HostMappedDensity):
                both = self.inner.convert(inner, is_inverse)
            whitened = self.part.inverse(both.whitened) if is_inverse else point
            log_volume = both.log_volume + self.part.forward(whitened)[1]
        return both._replace(whitened=whitened, log_volume=log_volume)

    @np.errstate(all="ignore")
    def to_original(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inner, log_scales = _in_blocks(self.host_part.forward, points)
        original, log_volumes = self.inner.to_original(inner.astype(points.dtype))
        return original, (log_volumes + log_scales).astype(points.dtype)

    @np.errstate(all="ignore")
    def from_original(self, points: np.ndarray) -> np.ndarray:
        inner = self.inner.from_original(points)
        return _in_blocks(self.host_part.inverse, inner).astype(points.dtype)


def _in_blocks(function: Any, points: np.ndarray) -> Any:
    """Give the function of [..., p] points, in blocks of one shape so that all round alike."""
    rows = points.reshape(-1, points.shape[-1])
    blocks = np.resize(rows, (len(rows) // _BLOCK + 1, _BLOCK, rows.shape[1]))

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[: len(rows)].reshape(points.shape[:-1] + parts[0].shape[1:])

    return jax.tree.map(joined, *map(function, blocks))
