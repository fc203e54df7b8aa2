"""SNES: the separable natural evolution strategy."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeda._types import Numbers
from jaxeda.algorithms.natural.optimized import Optimized, OptimizedState
from jaxeda.models import diagonal
from jaxeda.operators.selection import upper_half_weights
from jaxeda.strategy import Params, record
from jaxeda.strategy.contract.records import derived

if TYPE_CHECKING:
    import optax


@record
class SNESParams(Params):
    """Attributes:
    weights: The utility of each rank, best first.
    lr_std_init: The learning rate of the deviations.
    """

    weights: Numbers = derived()
    lr_std_init: float = derived(0)


class SNES(Optimized):
    """The separable natural evolution strategy (Schaul, Glasmachers and Schmidhuber 2011).

    It follows the natural gradient of the mean and of each coordinate's deviation, with the defaults of
    Wierstra et al. (2014). The default optimizer takes the whole step, as the paper does.

    Example:
        ``jaxeda.run(SNES(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = SNESParams

    def derived_params(self) -> dict[str, Any]:
        n, size = self.space.num_free, self.population_size
        weights = upper_half_weights(size, size / 2 + 1) - 1 / size
        return {"weights": weights, "lr_std_init": (3 + math.log(n)) / (5 * math.sqrt(n))}

    def _default_optimizer(self) -> "optax.GradientTransformation":
        import optax  # slow to import

        return optax.sgd(1.0)

    def _limited(self, state: OptimizedState, max_std: Array) -> OptimizedState:
        return state.replace(std=jnp.minimum(state.std, max_std))

    def _offsets(self, key: Array, state: OptimizedState, params: SNESParams) -> Array:
        return state.std * diagonal.noise(key, self.population_size, state.std)

    def _update(
        self, offsets: Array, weights: Array, state: OptimizedState, params: Any
    ) -> tuple[Array, Any]:
        step, widening = diagonal.moments(weights, offsets, state.std)
        move, state = self._descend(-step, -state.std * step, state)
        return move, state.replace(std=diagonal.grown(state.std, params.lr_std_init / 2 * widening))
