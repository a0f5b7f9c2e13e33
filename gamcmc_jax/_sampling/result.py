"""What `sample` returns."""

import dataclasses

import numpy as np
from blackjax import SamplingAlgorithm

from gamcmc_jax._base.layout import PyTree
from gamcmc_jax._chains.cycle import Cycle
from gamcmc_jax._chains.diagnostics import Mixing
from gamcmc_jax._graph.graph import Graph
from gamcmc_jax._jump.relaxation import Relaxation
from gamcmc_jax._sampling.summary import coordinate_table
from gamcmc_jax._sampling.table import Table


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The draws of `sample`, with their diagnostics and the tuned sampler. Only `sample` makes one.

    Attributes:
        warnings: every reason found to doubt the run; each was raised as a `SamplingWarning`.
        modes: a row for each mode: its `weight`, that weight's standard error `mcse`, how often
            chains came in from another mode (`entries`), and the `ess` and `r_hat` of membership.
        stats: arrays of shape [chain, draw], for the step that made each draw: `mode`,
            `logdensity`, `jumps_accepted`, the local move's `acceptance_rate` and `is_divergent`,
            and `num_nonfinite`, the proposals rejected for a log density that was not finite.
        steps_per_draw: how many steps of `algorithm` made each draw.
    """

    warnings: list[str]
    modes: Table
    stats: dict[str, np.ndarray]
    steps_per_draw: int
    _flat_draws: np.ndarray
    _mixing: Mixing
    _cycle: Cycle

    @property
    def draws(self) -> PyTree:
        """The position's pytree, each leaf a NumPy array of shape [chain, draw, ...]."""
        return self.graph.layout.unflatten(self._flat_draws)

    @property
    def graph(self) -> Graph:
        """The tuned graph of regions, for `accelerate` or `graph_jump_step`."""
        return self._cycle.graph

    @property
    def relaxation(self) -> Relaxation:
        """The tuned relaxation for `graph`."""
        return self._cycle.relaxation

    @property
    def algorithm(self) -> SamplingAlgorithm:
        """The whole tuned kernel, jumps and local moves, for `run_chains` or BlackJAX."""
        return SamplingAlgorithm(self._cycle.init, self._cycle)

    def summary(self) -> Table:
        """A row for each coordinate: name, mean, sd, q5, q50, q95, mcse, ess and r_hat.

        `mcse` is the Monte Carlo standard error of the mean. `ess` and `r_hat` are rank-normalised.
        """
        names = self.graph.layout.coordinate_names()
        return coordinate_table(names, self._flat_draws, self._mixing)

    def __repr__(self) -> str:
        chains, draws, size = self._flat_draws.shape
        lines = [f"{chains} chains of {draws} draws in {size} dimensions", repr(self.modes)]
        return "\n".join(lines + [f"Warning: {warning}" for warning in self.warnings])
