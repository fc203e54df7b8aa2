"""The strategies that hand a gradient to an optax optimizer."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxeda._types import PyTree
from jaxeda.algorithms.natural.base import NaturalState, NaturalStrategy
from jaxeda.operators.selection import centred_ranks
from jaxeda.strategy import Batch, State, record
from jaxeda.strategy.contract.metrics import unshaped
from jaxeda.strategy.contract.records import AnyParams

if TYPE_CHECKING:
    import optax


@record
class OptimizedState(NaturalState):
    """The model N(mean, diag(std)^2), and the state of the optimizer."""

    std: Array
    opt_state: PyTree


class Optimized(NaturalStrategy):
    """Attributes:
    optimizer: An optax transformation that moves the mean, with a learning rate in the solution's units.
        The default one measures its steps in standard deviations, so it suits a problem of any scale.
    """

    optimizer: "optax.GradientTransformation | None" = None

    function_settings = (*NaturalStrategy.function_settings, "optimizer")
    positional_settings = ("optimizer", *NaturalStrategy.positional_settings)

    def __post_init__(self) -> None:
        super().__post_init__()
        parts = [getattr(self.optimizer, name, None) for name in ("init", "update")]
        if self.optimizer is not None and not all(map(callable, parts)):
            raise TypeError(f"optimizer is {self.optimizer!r}; give None, or one such as optax.adam(0.01)")

    def _default_optimizer(self) -> "optax.GradientTransformation":
        raise NotImplementedError

    def _first_state(self, key: Array, common: dict[str, Any], std: Array, params: AnyParams) -> State:
        optimizer = self.optimizer or self._default_optimizer()
        return OptimizedState(
            **common, std=std, opt_state=optimizer.init(self.space.free_part(common["mean"]))
        )

    def _descend(self, in_spreads: Array, gradient: Array, state: OptimizedState) -> tuple[Array, Any]:
        """The move against ``gradient``. ``in_spreads`` is the same one for the model's standard normal."""
        if self.optimizer is None:
            move, opt_state = self._default_optimizer().update(in_spreads, state.opt_state)
            return state.std * move, state.replace(opt_state=opt_state)
        weights = self.space.free_part(state.mean if state.facing is None else state.facing * state.mean)
        move, opt_state = self.optimizer.update(gradient, state.opt_state, weights)
        return move, state.replace(opt_state=opt_state)

    def _costs(self, batch: Batch, state: OptimizedState, params: AnyParams) -> Array:
        """Centred ranks, or else the user's shaped values, in which a failed row equals the worst other."""
        if self.fitness_shaping_fn is unshaped:
            return centred_ranks(batch.fitness)
        values = self.shaped(batch, state, params)
        worst = jnp.max(values, where=jnp.isfinite(values), initial=-jnp.inf)
        return jnp.minimum(values, jnp.where(jnp.isfinite(worst), worst, 0))
