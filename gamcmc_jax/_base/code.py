"""Traced code that `jit` recognises by what it computes, and not by the function it came from."""

import dataclasses
import hashlib
from typing import Any

import jax
from jax import Array


@dataclasses.dataclass(frozen=True)
class Code:
    """Equal to any other that lowers to the same program. Its data are passed at each call."""

    digest: str
    owner: Any  # the text does not show which function a callback runs, so those are never shared
    jaxpr: Any = dataclasses.field(compare=False, repr=False)

    @classmethod
    def of(cls, jaxpr: Any, data: list[Array], inputs: list[Any]) -> "Code":
        def program(data: list[Array], inputs: list[Array]) -> list[Array]:
            return jax.core.eval_jaxpr(jaxpr, data, *inputs)

        text = jax.jit(program, keep_unused=True).lower(data, inputs).as_text()
        owner = program if "callback" in text else None
        return cls(hashlib.sha256(text.encode()).hexdigest(), owner, jaxpr)

    def __call__(self, data: list[Array], *inputs: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, data, *inputs)


def data_of(closed: Any) -> list[Array]:
    """Copies of the arrays that traced code closed over, which their owner may go on to change."""
    return jax.device_put(list(closed.consts), may_alias=False)
