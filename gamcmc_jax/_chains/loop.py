"""The one loop over steps and chains."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.layout import Layout, PyTree
from gamcmc_jax._chains.baseline import is_from_blackjax


@dataclasses.dataclass(frozen=True)
class Static:
    """Users' functions as a static field of a pytree, whether or not they can be hashed."""

    items: tuple[Any, ...]

    def __hash__(self) -> int:
        return len(self.items)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and all(map(_is_same, self.items, other.items))


def _is_same(left: Any, right: Any) -> bool:
    # Each mention of `target.logdensity` makes a new bound method, equal to the others.
    return left is right or (hasattr(left, "__self__") and left == right)


class Kernel(abc.ABC):
    """A Markov kernel that is a pytree, so that its arrays are arguments of the compiled loop.

    All chains of a run get the same `shared_key`. Choices that set a step's cost, such as which
    move runs, come from it, so that `vmap` keeps them as real branches. They do not depend on any
    state, so each chain stays exact.
    """

    @abc.abstractmethod
    def init(self, position: PyTree, rng_key: Array | None = None) -> Any: ...

    @abc.abstractmethod
    def step(self, shared_key: Array, rng_key: Array, state: Any) -> tuple[Any, Any]: ...

    def check_layout(self, name: str, layout: Layout) -> None:  # noqa: B027
        """Raise if the kernel can't move positions of this layout."""

    def __call__(self, rng_key: Array, state: Any) -> tuple[Any, Any]:
        """One step of one chain, as BlackJAX calls it."""
        shared_key, rng_key = jax.random.split(rng_key)
        return self.step(shared_key, rng_key, state)


@functools.partial(jax.jit, static_argnames="capacity")
def advance(
    kernel: Kernel,
    rng_key: Array,
    states: Any,
    first: int,
    count: int,
    thinning: int,
    capacity: int,
) -> tuple[Any, tuple[PyTree, Any]]:
    """Make draws `first` to `first + count`, and return positions and info as [chain, capacity].

    A step's keys depend only on its number, so draws do not depend on how a run is cut up.
    """
    num_chains = len(jax.tree.leaves(states)[0])

    @jax.jit  # traced once, for both its shapes and the loop
    def step(number: Array, states: Any) -> tuple[Any, tuple[PyTree, Any]]:
        keys = jax.random.split(jax.random.fold_in(rng_key, number), num_chains + 1)
        states, info = jax.vmap(kernel.step, (None, 0, 0))(keys[0], keys[1:], states)
        return states, (states.position, _without_trajectories(info))

    def body(offset: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        states, records = carry
        states, record = step(jnp.uint32(first * thinning + offset), states)
        # Of the steps that share a slot, the last one stays.
        write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=offset // thinning)
        return states, jax.tree.map(lambda old, new: write(old, new, axis=0), records, record)

    _, shapes = step.eval_shape(jnp.uint32(0), states)
    records = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    states, records = jax.lax.fori_loop(0, count * thinning, body, (states, records))
    return states, jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), records)


def _without_trajectories(info: Any) -> Any:
    """Set the momenta and proposals in BlackJAX's info to None: they outweigh the draws."""

    def is_theirs(node: Any) -> bool:
        return is_from_blackjax(type(node)) and hasattr(node, "_fields")

    def slim(node: Any) -> Any:
        if not is_theirs(node):
            return node
        bulky = [
            name
            for name, value in node._asdict().items()
            if name == "momentum" or getattr(value, "ndim", None) != 1
        ]
        return node._replace(**dict.fromkeys(bulky))

    return jax.tree.map(slim, info, is_leaf=is_theirs)


def advance_in_chunks(
    kernel: Kernel,
    rng_key: Array,
    states: Any,
    num_draws: int,
    *,
    thinning: int,
    chunk: int,
    report: Callable[[int], Any],
) -> tuple[Any, tuple[PyTree, Any]]:
    """`advance`, with draws moved to the host and `report(count)` called after each chunk."""
    stores: Any = None
    for first in range(0, num_draws, chunk):
        count = min(chunk, num_draws - first)
        states, records = advance(kernel, rng_key, states, first, count, thinning, chunk)
        if stores is None:
            stores = jax.tree.map(
                lambda leaf: np.empty((len(leaf), num_draws, *leaf.shape[2:]), leaf.dtype), records
            )
        for store, leaf in zip(jax.tree.leaves(stores), jax.tree.leaves(records), strict=True):
            store[:, first : first + count] = np.asarray(leaf)[:, :count]
        report(count)
    return states, stores
