"""A map θ = T(z), and the density Π(T(z)) |det T′| of z. Any T leaves the posterior exact."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.density import Density, scalar_logdensity
from gamcmc_jax._base.layout import Layout
from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._compat.code import Code
from gamcmc_jax._compat.compiling import jit_for
from gamcmc_jax._compat.tracing import trace_beside, trace_flat
from gamcmc_jax._maps.compression import Compression
from gamcmc_jax._maps.drivers import Drivers
from gamcmc_jax._maps.hierarchy import Hierarchy, Site
from gamcmc_jax._maps.sites import Frame, Likelihood, convert_sites

_BATCH = 64


class Coordinates(NamedTuple):
    """All that was fitted of a map. With the model's code, that makes the map again."""

    likelihoods: dict[str, Likelihood]  # for each site that is rescaled as its prior says
    drivers: Drivers | None = None  # applied to z first
    compression: Compression | None = None  # and this next

    def sites_in(self, hierarchy: Hierarchy) -> list[Site]:
        """Give the sites that have likelihoods, in the map's order."""
        return [site for site in hierarchy.sites if site.name in self.likelihoods]

    def is_rescaled(self, layout: Layout) -> np.ndarray:
        """Give the coordinates in which z differs from θ."""
        is_rescaled = np.isin(layout.coordinate_leaves(), list(self.likelihoods))
        if self.compression:
            is_rescaled |= self.compression.is_compressed
        return is_rescaled | self.drivers.is_child if self.drivers else is_rescaled


class Converted(NamedTuple):
    original: Any  # θ
    whitened: Any  # z
    log_volume: Any  # log |det T′|
    frames: list[Frame]


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MappedDensity(Density):
    """The density under a map of the model's sites. The fitted arrays come first in its data."""

    converter: Code = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})  # of the fitted arrays

    @classmethod
    def of(cls, hierarchy: Hierarchy, likelihoods: dict[str, Likelihood]) -> "MappedDensity":
        """Trace the model again, under the map."""
        layout = hierarchy.layout
        rounded, sites = (
            on_device(likelihoods, layout.dtype),
            Coordinates(likelihoods).sites_in(hierarchy),
        )
        fitted, structure = jax.tree.flatten(rounded)
        convert = functools.partial(_convert, layout, sites, rounded)

        def flat_fn(whitened: Array) -> Array:
            original, _, log_volume, _ = convert(whitened, False)
            value = scalar_logdensity(hierarchy.logdensity_fn, layout.unflatten(original))
            return value.astype(layout.dtype) + log_volume

        point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        traced = trace_flat(flat_fn, point, fitted)
        inputs = [point, jax.ShapeDtypeStruct((), bool)]
        data, converter = trace_beside(traced.data, convert, inputs)
        return cls(data, traced.value, traced.value_and_gradient, layout, converter, structure)

    @property
    def coordinates(self) -> Coordinates:
        """Those in use, on the host."""
        return Coordinates(
            on_host(self.structure.unflatten(self.data[: self.structure.num_leaves]))
        )

    def refitted(self, likelihoods: dict[str, Likelihood]) -> "MappedDensity":
        """Give this with other fitted arrays of the same shapes, which compiles nothing."""
        fitted = jax.tree.leaves(on_device(likelihoods, self.dtype))
        return dataclasses.replace(self, data=fitted + self.data[len(fitted) :])

    def convert(self, point: Array, is_inverse: bool) -> Converted:
        """Give one point both ways, from z or else from θ. JAX can trace this."""
        return _converted(self.converter(self.data, point, jnp.asarray(is_inverse)))

    def to_original(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        original, _, log_volumes = self._on_host(points, False, 3)
        return original, log_volumes

    def from_original(self, points: np.ndarray) -> np.ndarray:
        return self._on_host(points, True, 2)[1]

    def frames(self, points: np.ndarray) -> list[Frame]:
        """Give each rescaled site's terms at [..., p] points."""
        return _converted(self._on_host(points, False, None)).frames

    def _on_host(self, points: np.ndarray, is_inverse: bool, count: int | None) -> list[np.ndarray]:
        """Give the converter's first outputs, in the dtype of the points."""
        with np.errstate(over="ignore"):  # such a point has no density
            rows = points.reshape(-1, self.layout.size).astype(self.dtype)
        parts, program = [], jit_for("little", _convert_batch, (0,))
        for first in range(0, max(len(rows), 1), _BATCH):
            own = rows[first : first + _BATCH]
            padded = np.resize(own, (_BATCH, self.layout.size))
            # A float64 result may outlive the `with` block that set that precision.
            with jax.enable_x64(self.dtype == np.float64 or jax.config.values["jax_enable_x64"]):
                outputs = program(self.converter, self.data, padded, is_inverse)
            parts.append([np.asarray(x)[: len(own)] for x in outputs[:count]])
        joined = [np.concatenate(own, dtype=points.dtype) for own in zip(*parts, strict=True)]
        return [own.reshape(points.shape[:-1] + own.shape[1:]) for own in joined]


def on_device(fitted: Any, dtype: np.dtype) -> Any:
    """Give a pytree of fitted arrays, rounded to the run's precision."""
    with np.errstate(over="ignore"):  # the map is then never kept
        return jax.device_put(_with_floats(fitted, dtype))


def on_host(fitted: Any) -> Any:
    return _with_floats(fitted, np.dtype(float))


def _with_floats(tree: Any, dtype: np.dtype) -> Any:
    tree = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: np.array(x, dtype if x.dtype.kind == "f" else x.dtype), tree)


def _convert(
    layout: Layout,
    sites: Sequence[Site],
    likelihoods: dict[str, Likelihood],
    point: Array,
    is_inverse: Any,
) -> Converted:
    """Convert either way. If `is_inverse` is False itself, nothing of the inverse is traced."""
    stops = np.cumsum([math.prod(shape) for shape in layout.shapes])
    given = list(map(jnp.reshape, jnp.split(point, stops[:-1]), layout.shapes))
    own = [likelihoods[site.name] for site in sites]
    leaves, whitened, log_volume, frames = convert_sites(sites, own, given, is_inverse)
    return Converted(layout.flatten(leaves), layout.flatten(whitened), log_volume, frames)


def _converted(outputs: Sequence[Any]) -> Converted:
    count = len(Frame._fields)
    frames = [Frame(*outputs[k : k + count]) for k in range(3, len(outputs), count)]
    return Converted(outputs[0], outputs[1], outputs[2], frames)


def _convert_batch(code: Code, data: list[Array], points: Array, is_inverse: Array) -> list[Array]:
    return jax.vmap(lambda point: code(data, point, is_inverse))(points)
