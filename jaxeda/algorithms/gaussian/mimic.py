"""The EDAs on Gaussian chains: MIMICc, and KFMIMIC, which fuses several of them."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._checks import flag, real_number
from jaxeda.algorithms.limits import check_full_covariance_fits
from jaxeda.algorithms.truncation import Truncating, checked_parts, ranked_in_parts
from jaxeda.models import chain, kalman
from jaxeda.models.gaussian import unit_noise
from jaxeda.models.moments import Moments
from jaxeda.numerics.linalg import matmul
from jaxeda.operators.selection import share_of
from jaxeda.strategy import Batch, Params, Stage, Start, State, number, record
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted


@record
class ChainState(State):
    """Attributes:
    mean, factor: The fused model; in MIMIC, the chain's.
    means, chains: Each subpopulation's model.
    elites: Each subpopulation's best point.
    has_elites: Whether those take the last rows of a population, which are then not evaluated.
    uniform: Coordinates that the first batch draws uniformly from the starting box instead.
    """

    mean: Array
    factor: Array
    means: Array
    chains: chain.Chain
    elites: Batch
    has_elites: Array
    uniform: Array


class ChainEDA(Truncating):
    """Subpopulations that each fit a chain and keep their best point. Row i belongs to number i mod m.

    Attributes:
        anchor: Not in the papers. Measure the scatter about the last mean, so that a moving model stays wide.
    """

    elite_ratio: float = 0.2
    anchor: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_full_covariance_fits(self)
        self._settle(anchor=flag("anchor", self.anchor))

    def default_population_size(self) -> int:
        return 1000

    @property
    def _num_chains(self) -> int:
        return 1

    def get_chain(self, state: ChainState) -> Array:
        """The flat variables along the chain, from its root; in KFMIMIC, a row for each subpopulation."""
        return state.chains.order

    def get_network(self, state: ChainState) -> Array:
        """Entry (i, j) says that variable j follows variable i in ``get_chain``."""
        return chain.arcs_of(self.get_chain(state))

    def initial_state(self, key: Array, start: Start, params: Params) -> ChainState:
        def for_each(part: Array) -> Array:
            return jnp.stack([part] * self._num_chains)

        factor = jnp.diag(start.spread)
        best = Batch(start.common["best_solution"], start.common["best_fitness"])
        return ChainState(
            **start.common,
            mean=start.centre,
            factor=factor,
            means=for_each(start.centre),
            chains=chain.Chain(for_each(jnp.arange(self.num_dims, dtype=np.int32)), for_each(factor)),
            elites=jax.tree.map(for_each, best),
            has_elites=jnp.isfinite(best.fitness),
            uniform=start.uniform,
        )

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_samples, self._fit, self._num_new),)

    def _num_new(self, state: ChainState) -> Array:
        return self.population_size - self._num_chains * state.has_elites

    def _from_chains(self, noise: Array, state: ChainState) -> Array:
        dealt = noise.reshape(-1, *state.means.shape).swapaxes(0, 1)
        offsets = matmul(dealt, state.chains.factor.mT).swapaxes(0, 1)
        return (state.means + offsets).reshape(noise.shape)

    def _noise(self, key: Array, state: ChainState) -> Array:
        rows = self.population_size + -self.population_size % self._num_chains
        return unit_noise(key, rows, state.uniform).astype(self.space.dtype)

    @Admitting
    def _propose_samples(self, key: Array, state: ChainState, params: Any) -> tuple[Proposal, ChainState]:
        points = self._from_chains(self._noise(key, state), state)
        return admitted(self.space, points, made_of=(state.means, state.chains)), state

    def _fuse(self, moments: Moments, chains: chain.Chain) -> tuple[Array, Array]:
        return moments.mean[0], chains.factor[0]

    def _fit(self, key: Array, batch: Batch, state: ChainState, params: Any) -> ChainState:
        count, size = self._num_chains, self.population_size
        owners = np.arange(size - count, size) % count

        def with_elites(rows: Array, elites: Array) -> Array:
            return rows.at[-count:].set(jnp.where(state.has_elites, elites[owners], rows[-count:]))

        pool = jax.tree.map(with_elites, batch, state.elites)
        ranked = ranked_in_parts(self.shaped(pool, state, params), count)
        selected = pool.points[ranked[:, : share_of(self.elite_ratio, size // count, minimum=2)]]
        moments = jax.vmap(Moments.of)(selected, state.means if self.anchor else None)
        chains = jax.vmap(chain.fit)(moments)
        mean, factor = self._fuse(moments, chains)
        in_part = np.arange(size) % count == np.arange(count)[:, None]
        best = jnp.argmin(jnp.where(in_part, pool.fitness, jnp.inf), axis=1)
        return state.replace(
            mean=self.space.clip(mean),
            factor=factor,
            means=moments.mean,
            chains=chains,
            elites=Batch(pool.points[best], pool.fitness[best]),
            has_elites=jnp.isfinite(pool.fitness[best]).all(),
            uniform=jnp.zeros_like(state.uniform),
        )


class MIMIC(ChainEDA):
    """MIMICc (Larrañaga et al. 2000): a chain in which each variable is regressed on the one before.

    The defaults are those of Zhong et al. (2004): 1000 points, the best fifth selected, the best one kept,
    and samples clipped to the box.

    Example:
        ``jaxeda.run(MIMIC(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    def get_chain(self, state: ChainState) -> Array:
        return state.chains.order[..., 0, :]


@record
class KFMIMICParams(Params):
    """Attributes:
    fusion_scale: Not in the paper. A factor on the fused covariance.
    """

    fusion_scale: float = number(1.0, 0)


class KFMIMIC(ChainEDA):
    """Chains on subpopulations, and a reference population from their Kalman fusion (Zhong et al. 2004).

    The reference population is the first rows of a batch, and is dealt to the subpopulations before they
    select. The fusion uses their full covariances, and carries nothing from one generation to the next.
    As printed the algorithm stalls on two of its paper's three functions; ``anchor=True`` with a
    ``fusion_scale`` of 1.5 solves them.

    Attributes:
        num_subpopulations: The paper's m.
        reference_ratio: The reference population's share of ``population_size``, which is the total.

    Example:
        ``jaxeda.run(KFMIMIC(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    num_subpopulations: int = 2
    reference_ratio: float = 0.2

    params_type: ClassVar[type[Params]] = KFMIMICParams

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            num_subpopulations=checked_parts(
                "num_subpopulations", self.num_subpopulations, self.population_size
            ),
            reference_ratio=real_number("reference_ratio", self.reference_ratio, 0, 1),
        )

    @property
    def _num_chains(self) -> int:
        return self.num_subpopulations

    @Admitting
    def _propose_samples(
        self, key: Array, state: ChainState, params: KFMIMICParams
    ) -> tuple[Proposal, ChainState]:
        noise, size = self._noise(key, state), self.population_size
        shared = self._num_chains * share_of(self.reference_ratio, size // self._num_chains, minimum=0)
        widening = jnp.sqrt(jnp.where(state.generation_counter > 0, params.fusion_scale, 1))
        reference = state.mean + widening * matmul(noise[:shared], state.factor.T)
        points = jnp.concatenate([reference, self._from_chains(noise, state)[shared:size]])
        return admitted(
            self.space, points, made_of=(state.means, state.chains, state.factor, state.mean, widening)
        ), state

    def _fuse(self, moments: Moments, chains: chain.Chain) -> tuple[Array, Array]:
        return kalman.fuse(moments)
