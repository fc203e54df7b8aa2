"""``Bookkeeping``: how evaluations are counted and reported. Only constraints change it."""

from jax import Array

from jaxeda.strategy.contract.algorithm import Algorithm
from jaxeda.strategy.contract.fitness import value_shape
from jaxeda.strategy.contract.metrics import Metrics
from jaxeda.strategy.contract.records import AnyParams, AnyState
from jaxeda.strategy.contract.stages import Batch, account


class Bookkeeping(Algorithm):
    """An algorithm as the engine sees it. Of nested strategies, the outermost keeps the books."""

    num_constraints = 0

    @property
    def row_shape(self) -> tuple[int, ...]:
        """The shape of one solution's values, which its constraints follow."""
        return value_shape(self.num_objectives + self.num_constraints)

    def account_for(
        self, state: AnyState, points: Array, values: Array, live: Array | int
    ) -> tuple[Batch, AnyState]:
        """Count the first ``live`` rows and keep the best of them."""
        return account(state, points, values, live)

    def attained_fitness(self, state: AnyState) -> Array:
        """The value that counts for a target and in a history."""
        return state.best_fitness

    def metrics_of(self, key: Array, shown: Batch, state: AnyState, params: AnyParams) -> Metrics:
        """What ``tell`` and ``step`` report."""
        return self.metrics_fn(key, *shown, state, params)
