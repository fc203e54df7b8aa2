"""What the algorithms share whose variables each take one of a few values."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._types import PyTree
from jaxeda.algorithms.limits import check_tables_fit
from jaxeda.strategy import Strategy
from jaxeda.strategy.contract.stages import Proposal
from jaxeda.strategy.space.variables import Kind


class Tabular(Strategy):
    """An integer counts as a category here. A value's *code* is its distance from the variable's least.

    Attributes:
        num_values: Those of each variable.
    """

    searches = (Kind.BINARY, Kind.CATEGORICAL, Kind.INTEGER)

    def _read_space(self) -> None:
        self._settle(num_values=self.space.num_values())

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables_fit(self, self._table_entries())

    @property
    def _sizes(self) -> np.ndarray:
        return vars(self)["num_values"]

    def _table_entries(self) -> int:
        return max(self.population_size, 1) * self.num_dims * int(self._sizes.max())

    def _codes(self, points: Array) -> Array:
        return (points - self.space.lower).astype(np.int32)

    def _points(self, codes: Array) -> Array:
        return self.space.lower + codes.astype(self.space.dtype)

    def _proposal(self, codes: Array) -> Proposal:
        return Proposal(self._points(codes), jnp.asarray(False))

    def _with_start(self, codes: Array, state: Any) -> Proposal:
        """The points of ``codes``, with a given start in the first row of the first batch."""
        is_due = state.has_start & (state.generation_counter == 0) & (np.arange(len(codes)) == 0)
        return self._proposal(jnp.where(is_due[:, None], self._codes(state.best_solution), codes))

    def get_mean(self, state: Any) -> PyTree:
        """Discrete values have no mean, so this is the best solution."""
        return self.get_best_solution(state)
