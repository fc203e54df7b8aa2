"""CatCMA: CMA-ES beside a categorical model, for reals, integers and categories together."""

from typing import Any

import numpy as np
from jax import Array

from jaxeda._types import PyTree
from jaxeda.algorithms.gaussian.cma_es import CMA_ES, CMAState
from jaxeda.algorithms.limits import check_tables_fit
from jaxeda.models import categorical, cma
from jaxeda.numerics import random
from jaxeda.numerics.ranking import order
from jaxeda.strategy import Batch, Params, Start, record
from jaxeda.strategy.space.variables import Kind

_UNCHANGED = 0.73  # the chance that a converged model draws no discrete value wrong


@record
class CatCMAState(CMAState):
    """``categories`` is the model of the binary and the categorical variables, if there are any."""

    categories: categorical.Adaptive | None


class CatCMA(CMA_ES):
    """CatCMA (Hamano et al. 2024): CMA-ES for the numbers, and a natural gradient for the categories.

    One ranking updates both. Integers are treated as in ``CMA_ES``, and not by the margin of the 2025 paper.
    The two models are independent, so a run can keep a wrong category if that moves the numbers' optimum.
    Restarts help with that, and ``minimize`` makes them.

    Example:
        ``jaxeda.run(CatCMA(None, (Binary(5), np.ones(2))), lambda s: s[0].sum() + s[1] @ s[1], 0,
        max_evals=999)``
    """

    searches = (Kind.REAL, Kind.INTEGER, Kind.BINARY, Kind.CATEGORICAL)

    def _read_space(self) -> None:
        self._settle(num_values=self.space.num_values()[self._places])

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables_fit(self, self.population_size * len(self._places) * int(self._sizes.max(initial=0)))
        if self.adapt_learning_rates:
            raise ValueError("adapt_learning_rates is True, but CatCMA has no such setting; leave it False")

    @property
    def _places(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.space.kinds, (Kind.BINARY, Kind.CATEGORICAL)))

    @property
    def _sizes(self) -> np.ndarray:
        return vars(self)["num_values"]

    @property
    def _modelled(self) -> np.ndarray:
        return self.space.free & np.isin(self.space.kinds, (Kind.REAL, Kind.INTEGER))

    def get_mean(self, state: Any) -> PyTree:
        """With the likeliest value of each category."""
        if state.categories is not None:
            likeliest = state.categories.probabilities.argmax(axis=-1).astype(state.mean.dtype)
            state = state.replace(mean=state.mean.at[..., self._places].set(likeliest))
        return super().get_mean(state)

    def initial_state(self, key: Array, start: Start, params: Params) -> CatCMAState:
        model = categorical.Adaptive.new(self._sizes, self.space.dtype) if len(self._places) else None
        return CatCMAState(**vars(super().initial_state(key, start, params)), categories=model)

    def _propose_samples(self, key: Array, state: Any, params: Params) -> tuple[Array, CMAState]:
        points, state = super()._propose_samples(key, state, params)
        if state.categories is None:
            return points, state
        codes = categorical.sample(random.derive(key, 0), state.categories.probabilities, len(points))
        return points.at[:, self._places].set(codes.astype(points.dtype)), state

    def _adapt(self, key: Array, batch: Batch, state: Any, params: Params) -> CMAState:
        adapted: Any = super()._adapt(key, batch, state, params)
        if state.categories is None:
            return adapted
        codes = batch.points[order(self.shaped(batch, state, params))][:, self._places].astype(np.int32)
        weights = cma.Rates.default(self.population_size, self.num_dims).weights.clip(0)
        margin = 1 - _UNCHANGED ** (1 / np.count_nonzero(self.space.kinds))
        return adapted.replace(categories=state.categories.learnt(codes, weights, self._sizes, margin))
