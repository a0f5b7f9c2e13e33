"""The user's log density, traced once into code and data.

`jit` recognises a function by its identity. That recompiles for every new closure, and silently
reuses old data when a function's globals change. Tracing afresh, and recognising the *code*,
avoids both: the same model on new data of the same shape compiles nothing.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.layout import Layout, PyTree

LogDensityFn = Callable[[PyTree], Any]

# One batch shape serves every evaluation from the host, so each density compiles once.
_BATCH = 64


def scalar_logdensity(logdensity_fn: LogDensityFn, position: PyTree) -> Array:
    """`logdensity_fn(position)`, checked to be one real number."""
    if not callable(logdensity_fn):
        raise TypeError(
            "logdensity_fn must be a function from one position to its log density, but is of "
            f"type {type(logdensity_fn).__name__}. Check the order of the arguments."
        )
    try:
        value = logdensity_fn(position)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "logdensity_fn can't be traced by JAX. Write it with jax.numpy, and use jnp.where "
            "in place of `if` on the position."
        ) from error
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise TypeError(
            f"logdensity_fn must return a scalar, but returned a {type(value).__name__}. "
            "Return the log density alone."
        )
    if np.shape(value) != ():
        raise ValueError(
            f"logdensity_fn must return a scalar, but returned shape {np.shape(value)}. "
            "It takes one position: sum its terms, for example with jnp.sum."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("logdensity_fn returned a complex number. Return a real scalar.")
    return jnp.asarray(value, jnp.result_type(value, float))


@dataclasses.dataclass(frozen=True)
class _Code:
    """A traced function, equal to any other that lowers to the same program."""

    fingerprint: tuple[str, Any]
    jaxpr: Any = dataclasses.field(compare=False, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Density:
    """log Π on flat vectors, as a pytree whose leaves are the arrays that it closes over."""

    data: list[Array]
    code: _Code = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})

    def outputs(self, flat: Array) -> list[Array]:
        """The log density, then its gradient if that was traced too."""
        return jax.core.eval_jaxpr(self.code.jaxpr, self.data, flat)

    def evaluate(self, points: np.ndarray) -> list[np.ndarray]:
        """`outputs` at [..., size] points, from the host and in float64."""
        rows = points.reshape(-1, points.shape[-1])
        padded = np.empty((max(1, -(-len(rows) // _BATCH)) * _BATCH, rows.shape[1]), self.dtype)
        with np.errstate(over="ignore"):  # a probe that overflows has no density, as it should
            padded[: len(rows)] = rows
        padded[len(rows) :] = padded[0] if len(rows) else 0
        batches = [_evaluate(self, batch) for batch in padded.reshape(-1, _BATCH, rows.shape[1])]
        joined = [np.concatenate(parts, dtype=float) for parts in zip(*batches, strict=True)]
        return [out[: len(rows)].reshape(points.shape[:-1] + out.shape[1:]) for out in joined]

    def values(self, points: np.ndarray) -> np.ndarray:
        """Log densities on the host, with −inf wherever they are not finite."""
        values = self.evaluate(points)[0]
        return np.where(np.isfinite(values), values, -np.inf)

    @property
    def dtype(self) -> np.dtype:
        return self.layout.dtype


@jax.jit
def _evaluate(density: Density, points: Array) -> list[Array]:
    return jax.vmap(density.outputs)(points)


def trace_density(logdensity_fn: LogDensityFn, layout: Layout) -> Density:
    def flat_fn(flat: Array) -> Array:
        return scalar_logdensity(logdensity_fn, layout.unflatten(flat))

    return _trace(flat_fn, layout)


def _trace(flat_fn: Callable[[Array], Any], layout: Layout) -> Density:
    example = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    closed = jax.make_jaxpr(flat_fn)(example)
    data = jax.device_put(list(closed.consts))

    def program(data: list[Array], flat: Array) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, data, flat)

    text = jax.jit(program, keep_unused=True).lower(data, example).as_text()
    # The text does not show which Python function a callback runs, so those are never shared.
    owner = flat_fn if "callback" in text else None
    fingerprint = (hashlib.sha256(text.encode()).hexdigest(), owner)
    return Density(data, _Code(fingerprint, closed.jaxpr), layout)
