"""The tuned kernel as users get it: on their own positions, whatever coordinates it moves in."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from gamcmc_jax._base.layout import Layout, PyTree
from gamcmc_jax._base.pytrees import pytree
from gamcmc_jax._folds.fold import Fold
from gamcmc_jax._kernels.composed import ComposedInfo, ComposedKernel, ComposedState
from gamcmc_jax._kernels.kernel import Kernel
from gamcmc_jax._maps.host_mapped import HostMappedDensity
from gamcmc_jax._maps.map import MappedDensity


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class MappedKernel(Kernel):
    """Each step goes from θ to z, takes a step of the cycle, and comes back."""

    kernel: ComposedKernel  # whose density is mapped

    @property
    def layout(self) -> Layout:
        return self.kernel.layout

    @property
    def fold(self) -> Fold:
        return self.kernel.fold

    def whitened(self, position: PyTree) -> Array:
        """Give the flat point at which the cycle stands."""
        return self._density.convert(self.layout.flatten(position), True).whitened

    def init(self, position: PyTree, rng_key: Array | None = None) -> ComposedState:
        state = self.kernel.init(position)  # which checks it
        _, whitened, log_volume, _ = self._density.convert(
            self.layout.flatten(state.position), True
        )
        return state._replace(logdensity=self._density(whitened) - log_volume)

    def check_layout(self, name: str, layout: Layout) -> None:
        self.kernel.check_layout(name, layout)

    def in_loop(self, offset: Array, thinning: int) -> "MappedKernel":
        return MappedKernel(dataclasses.replace(self.kernel, is_new_draw=offset % thinning == 0))

    def step(
        self, shared_key: Array, rng_key: Array, state: ComposedState
    ) -> tuple[ComposedState, ComposedInfo]:
        layout, before = self.layout, self.layout.flatten(state.position)
        _, whitened, log_volume, _ = self._density.convert(before, True)
        start = state._replace(
            position=layout.unflatten(whitened), logdensity=state.logdensity + log_volume
        )
        end, info = self.kernel.step(shared_key, rng_key, start)
        after, moved, log_volume, _ = self._density.convert(layout.flatten(end.position), False)
        # A chain that stays must not creep by rounding.
        after = jnp.where(jnp.all(moved == whitened), before, after)
        info = info._replace(
            logdensity=end.logdensity - log_volume, energy=info.energy + log_volume
        )
        return end._replace(position=layout.unflatten(after), logdensity=info.logdensity), info

    @property
    def _density(self) -> MappedDensity | HostMappedDensity:
        assert isinstance(self.kernel.density, MappedDensity | HostMappedDensity)
        return self.kernel.density
