"""``Layout``: how a job's runs are divided among devices, calls and vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxeda._types import PyTree

RUNS = "runs"  # the axis of a mesh


@dataclasses.dataclass(frozen=True)
class Layout:
    """The division of runs over the hardware. It changes results by rounding at most.

    The first four fields shape a program. The others tell the host how to call it, and compile nothing.

    Attributes:
        tile: The runs of one device that go through a generation together.
        block: The generations between two looks at whether to stop.
        mesh: The devices; None for the default one.
        swept: Whether ``params`` has a leading axis. A run then has that axis after its own.
        runs_per_call: The runs in one call of a program.
        runs_per_group: Those that are in memory together, and go from pause to pause. Groups go in turn.
        lanes: The calls that threads make side by side.
        own_cores: Whether those calls go to the engine's single-threaded devices, in place of JAX's.
        threaded_kernels: Whether JAX's CPU device should share single kernels among its threads.
    """

    tile: int = 1
    block: int = 1
    mesh: Mesh | None = None
    swept: bool = False
    runs_per_call: int = dataclasses.field(default=1, compare=False)
    runs_per_group: int = dataclasses.field(default=1, compare=False)
    lanes: int = dataclasses.field(default=1, compare=False)
    own_cores: bool = dataclasses.field(default=False, compare=False)
    threaded_kernels: bool = dataclasses.field(default=True, compare=False)

    def replace(self, **changes: Any) -> "Layout":
        return dataclasses.replace(self, **changes)

    @property
    def for_begin(self) -> "Layout":
        """This layout without what the start does not depend on, so that it is traced and compiled once."""
        return Layout(mesh=self.mesh, swept=self.swept)

    def for_each_params(self, function: Callable[..., Any], plan: Any, *each: Any) -> Any:
        """``function(plan, *each)``, for each of the params of a sweep."""
        if not self.swept:
            return function(plan, *each)
        return jax.vmap(lambda params, *each: function(plan._replace(params=params), *each))(
            plan.params, *each
        )

    def on_each_device(self, function: Callable[[Any, Any], Any], shared: Any, runs: Any) -> Any:
        """``function(shared, runs)``, where each device takes its own runs and waits for no other."""
        if self.mesh is None:
            return function(shared, runs)
        whole, split = PartitionSpec(), PartitionSpec(RUNS)
        sharded = jax.shard_map(
            function, mesh=self.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
        )
        return sharded(shared, runs)


def in_tiles(function: Callable[[Any], Any], runs: PyTree, tile: int | None = None) -> Any:
    """``function`` of each run, for so many at once; by default all."""
    count = len(jax.tree.leaves(runs)[0])
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], runs)))
    if tile is None or tile >= count:
        return jax.vmap(function)(runs)
    return lax.map(function, runs, batch_size=tile if tile > 1 else None)
