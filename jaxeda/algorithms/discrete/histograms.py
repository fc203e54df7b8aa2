"""Tsutsui's histogram-based sampling of permutations: by their edges, or by their positions."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._checks import flag
from jaxeda._types import PyTree
from jaxeda.algorithms.limits import check_tables_fit
from jaxeda.algorithms.population import PopulationState, PopulationStrategy, replace_members, unless_fresh
from jaxeda.models import permutations
from jaxeda.numerics import random
from jaxeda.strategy import Batch, Params, Stage, Start, State, number, record
from jaxeda.strategy.space.variables import Kind


@record
class HistogramParams(Params):
    """``bias_ratio`` is what is added to every count, as a share of the mean count."""

    bias_ratio: float = number(0.0002, 0)


class HistogramSampler(PopulationStrategy):
    """Each member is the template of one child, and gives way to it if that is better.

    The child keeps most of its template. The part that is sampled again is as long as one of the arcs between
    three random cuts. All children of a generation come from one histogram, where the paper renews it for
    each.
    """

    searches = (Kind.PERMUTATION,)
    params_type: ClassVar[type[Params]] = HistogramParams

    def __post_init__(self) -> None:
        super().__post_init__()
        check_tables_fit(self, self.num_dims * max(self.num_dims, self.population_size))

    def default_population_size(self) -> int:
        return max(4, 2 * self.num_dims)

    def get_mean(self, state: Any) -> PyTree:
        """Permutations have no mean, so this is the best solution."""
        return self.get_best_solution(state)

    def initial_state(self, key: Array, start: Start, params: Params) -> PopulationState:
        return PopulationState(**self._first_population(key, start))

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_children, self._select),)

    def _children(self, key: Array, templates: Array, lengths: Array, bias_ratio: Array) -> Array:
        raise NotImplementedError

    def _propose_children(self, key: Array, state: PopulationState, params: Any) -> tuple[Array, State]:
        cut_key, child_key = random.split(key)
        lengths = permutations.arc_lengths(cut_key, self.population_size, self.num_dims)
        children = self._children(child_key, state.population.astype(np.int32), lengths, params.bias_ratio)
        return unless_fresh(children.astype(self.space.dtype), state), state

    def _select(self, key: Array, batch: Batch, state: PopulationState, params: Params) -> PopulationState:
        return replace_members(batch.fitness < state.fitness, batch, state)


class EHBSA(HistogramSampler):
    """The edge histogram sampler with a template (Tsutsui 2002), for tours and other problems of neighbours.

    Attributes:
        symmetric: Whether an edge counts in both directions. Set it False if the direction matters.

    Example:
        ``jaxeda.run(EHBSA(None, Permutation(30)), problems.get("tour"), 0, max_evals=5_000)``
    """

    symmetric: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        flag("symmetric", self.symmetric)

    def get_histogram(self, state: PopulationState) -> Array:
        """Entry (a, b) counts the members of one run in which b is next to a."""
        return permutations.edge_counts(state.population.astype(np.int32), self.symmetric)

    def _children(self, key: Array, templates: Array, lengths: Array, bias_ratio: Array) -> Array:
        mean = (1 + self.symmetric) * self.population_size / max(1, self.num_dims - 1)
        weights = permutations.edge_counts(templates, self.symmetric) + jnp.float32(mean * bias_ratio)
        return permutations.by_edges(key, templates, lengths, weights)


class NHBSA(HistogramSampler):
    """The node histogram sampler with a template (Tsutsui 2006), for assignments of items to places.

    Example:
        ``jaxeda.run(NHBSA(None, Permutation(30)), problems.get("tour"), 0, max_evals=5_000)``
    """

    def get_histogram(self, state: PopulationState) -> Array:
        """Entry (i, a) counts the members of one run that have a at position i."""
        return permutations.node_counts(state.population.astype(np.int32))

    def _children(self, key: Array, templates: Array, lengths: Array, bias_ratio: Array) -> Array:
        bias = jnp.float32(self.population_size / self.num_dims * bias_ratio)
        return permutations.by_nodes(key, templates, lengths, permutations.node_counts(templates) + bias)
