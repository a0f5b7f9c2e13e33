"""Blocks of coordinates that each choose among a few wells. A sign flip is two mirrored wells."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._base.thresholds import UNUSED_WELL_SHARE
from gamcmc_jax._folds.layer import Layer, NamesFn, namespace

NO_BLOCK = -1


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Blocks(Layer):
    """Each well is a diagonal Gaussian, and transport carries a block from well 0 to the others."""

    owners: Any  # [p], each coordinate's block
    centres: Any  # [wells, p]; 0 outside all blocks
    scales: Any  # [wells, p], negative where a well is a mirror image; 1 outside all blocks
    log_weights: Any  # [blocks, wells], normalised; −inf where a block has fewer wells
    is_symmetry: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def even(
        cls, owners: np.ndarray, centres: np.ndarray, scales: np.ndarray, counts: np.ndarray
    ) -> "Blocks":
        """Give blocks with these counts of wells, which jumps propose equally often."""
        is_open = np.arange(len(centres)) < counts[:, None]
        return cls(owners, centres, scales, np.where(is_open, -np.log(counts)[:, None], -np.inf))

    @property
    def reference(self) -> np.ndarray:
        return np.zeros(len(self.log_weights), np.int32)

    @property
    def blocks(self) -> "Blocks":
        return self

    @property
    def is_owned(self) -> np.ndarray:
        return self.owners != NO_BLOCK

    @property
    def num_wells(self) -> np.ndarray:
        return np.isfinite(self.log_weights).sum(axis=1)

    @property
    def sizes(self) -> np.ndarray:
        """[blocks], the number of coordinates in each."""
        return np.bincount(self.owners[self.is_owned])

    def only(self, is_kept: np.ndarray) -> "Blocks":
        """Give some of the blocks, with wells that jumps propose equally often."""
        is_owned, counts = self.is_owned & is_kept[self.owners], self.num_wells[is_kept]
        owners = np.where(is_owned, np.cumsum(is_kept)[self.owners] - 1, NO_BLOCK).astype(np.int32)
        centres, scales = np.where(is_owned, self.centres, 0), np.where(is_owned, self.scales, 1)
        return Blocks.even(owners, centres[: counts.max()], scales[: counts.max()], counts)

    def locate(self, points: Any) -> Any:
        xp = namespace(points, self.centres)
        whitened = (points[..., None, :] - self.centres) / self.scales
        costs = xp.fmin(whitened**2, 1e30) / 2 + xp.log(xp.abs(self.scales))
        members = self.owners[:, None] == np.arange(len(self.log_weights))
        with jax.default_matmul_precision("highest"):
            totals = costs @ members.astype(costs.dtype)
        totals = xp.where(xp.isfinite(self.log_weights).T, totals, xp.inf)
        return xp.argmin(totals, axis=-2).astype(np.int32)

    def _map(self, labels: Any) -> tuple[Any, Any]:
        xp = namespace(labels, self.centres)
        is_chosen = labels[..., None, self.owners] == np.arange(len(self.centres))[:, None]
        centres, scales = (
            xp.sum(is_chosen * rows, axis=-2) for rows in (self.centres, self.scales)
        )
        slopes = scales / self.scales[0]
        return slopes, centres - slopes * self.centres[0]

    def fold(self, points: Any, labels: Any) -> Any:
        slopes, shifts = self._map(labels)
        return (points - shifts) / slopes

    def unfold(self, points: Any, labels: Any) -> Any:
        slopes, shifts = self._map(labels)
        return slopes * points + shifts

    def log_volume(self, labels: Any) -> Any:
        xp = namespace(labels, self.centres)
        return xp.sum(xp.log(xp.abs(self._map(labels)[0])), axis=-1)

    def outward(self, points: Any) -> Any:
        if not self.is_symmetry:  # the walls between wells lie in valleys
            return 0 * points
        return (self.locate(points)[..., self.owners] > 0) * -self.centres[0] / self.scales[0] ** 2

    def other_wells(self, label: np.ndarray) -> np.ndarray:
        """Give [blocks, wells]: whether a block has that well and is not in it."""
        return np.isfinite(self.log_weights) & (np.arange(len(self.centres)) != label[:, None])

    def neighbours(self, label: np.ndarray) -> np.ndarray:
        blocks, wells = np.nonzero(self.other_wells(label))
        labels = np.tile(label, (len(blocks), 1))
        labels[np.arange(len(blocks)), blocks] = wells
        return labels

    def log_weight(self, labels: Any) -> Any:
        xp = namespace(labels, self.centres)
        is_chosen = labels[..., None] == np.arange(len(self.centres))
        return xp.sum(xp.where(is_chosen, self.log_weights, 0), axis=(-2, -1))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        noise = rng.gumbel(size=(count, *self.log_weights.shape))
        return np.argmax(self.log_weights + noise, axis=-1).astype(np.int32)

    def redraw(self, rng_key: Array, labels: Array, is_whole: Array) -> Array:
        levels = jax.random.uniform(rng_key, (len(labels) + 1,), self.log_weights.dtype)
        # The mass of each well and all later ones, which is exactly zero for padding.
        tails = jnp.cumsum(jnp.exp(self.log_weights)[:, :0:-1], axis=1)
        fresh = jnp.sum(levels[1:, None] < tails, axis=1, dtype=np.int32)
        is_redrawn = is_whole | (np.arange(len(labels)) == jnp.floor(levels[0] * len(labels)))
        return jnp.where(is_redrawn, fresh, labels)

    def describe(self, names_fn: NamesFn, size: int) -> str:
        kind = "signs that can flip" if self.is_symmetry else "blocks that switch between wells"
        return f"{len(self.log_weights)} {kind}, in {names_fn(self.is_owned)}"

    def is_valid(self, size: int) -> bool:
        is_open = np.isfinite(self.log_weights)
        return bool(
            set(self.owners.tolist()) - {NO_BLOCK} == set(range(len(is_open)))
            and np.all(self.num_wells > 1)
            and np.all(is_open[:, :-1] >= is_open[:, 1:])
            and np.all(np.isfinite(self.centres) & (np.abs(self.scales) > 0))
        )

    def switches(self) -> np.ndarray:
        return np.eye(len(self.log_weights), dtype=np.int32)

    def can_tie(self, switch: np.ndarray) -> bool:
        return self.num_wells[switch.argmax()] == 2

    def all_labels(self) -> np.ndarray:
        return np.array(list(itertools.product(*map(range, self.num_wells))), np.int32)

    def count_copies(self, ties: np.ndarray) -> int:
        return math.prod(self.num_wells[~ties].tolist())

    def merged(self, labels: np.ndarray, ties: np.ndarray) -> np.ndarray:
        return np.where(ties, 0, labels)

    def repeating(self, size: int) -> np.ndarray:
        return self.is_owned & (not self.is_symmetry)

    def reweighted(self, labels: np.ndarray) -> "Blocks":
        shares = np.mean(labels[..., None] == np.arange(len(self.centres)), axis=(0, 1))
        shares += UNUSED_WELL_SHARE * np.isfinite(self.log_weights)
        with np.errstate(divide="ignore"):
            log_weights = np.log(shares / shares.sum(axis=1, keepdims=True))
        return dataclasses.replace(self, log_weights=log_weights)
