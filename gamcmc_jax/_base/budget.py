"""How many evaluations of the density a warm-up may make."""

import dataclasses

import numpy as np

from gamcmc_jax._base import thresholds
from gamcmc_jax._base.evaluator import Evaluator


@dataclasses.dataclass(frozen=True, eq=False)
class Budget:
    evaluator: Evaluator  # which knows what one evaluation costs, and how many have been made
    num_warmup: int
    num_starts: int = 0  # that the user asked for
    wanted_ess: float = np.inf  # of the run that is to follow
    care: float = 1.0  # the share of the usual allowance that each precaution gets

    @property
    def total(self) -> int:
        usual = self._evaluations(thresholds.BUDGET_SECONDS, thresholds.BUDGET_EVALUATIONS)
        return usual + thresholds.ROUNDS_OF_STARTS * self.num_starts * self.climb_cost

    @property
    def climb_cost(self) -> int:
        return thresholds.climb_cost(self.evaluator.layout.size)

    @property
    def allowance(self) -> int:
        """Give the evaluations for one precaution, such as a scout, that may find nothing."""
        usual = self._evaluations(thresholds.ALLOWANCE_SECONDS, thresholds.ALLOWANCE_EVALUATIONS)
        return int(self.care * usual)

    def afford(self, each: float, least: int, most: int) -> int:
        """Say how many things of this cost one allowance pays for."""
        return int(np.clip(self.allowance / each, least, most))

    def repays(self, spent: float, efficiency: float) -> bool:
        """Say whether to spend more on mixing, given the best ESS for each evaluation so far."""
        return spent * efficiency < thresholds.TUNING_SHARE * self.wanted_ess

    def is_spent(self, share: float = 1.0) -> bool:
        return self.evaluator.total >= share * self.total or self.evaluator.is_late

    def _evaluations(self, seconds: float, limits: tuple[int, int]) -> int:
        each = np.clip(seconds / self.evaluator.seconds, *limits)
        return int(max(self.num_warmup, thresholds.MIN_WARMUP) * each)
