"""A pytree as one flat array for each dtype."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_PACKED_UP_TO = 4096  # a larger leaf costs more to copy than to pass


class Packing(NamedTuple):
    """``bundles`` lists the leaves that share each array."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    bundles: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        bundles: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            bundles.setdefault(str(leaf.dtype) if leaf.size <= _PACKED_UP_TO else index, []).append(index)
        return cls(structure, tuple(map(np.shape, leaves)), tuple(map(tuple, bundles.values())))

    def pack(self, tree: Any, xp: Any = jnp) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [
            xp.concatenate([xp.asarray(leaves[index]).ravel() for index in bundle]) for bundle in self.bundles
        ]

    def unpack(self, arrays: list[Any]) -> Any:
        leaves = {}
        for array, bundle in zip(arrays, self.bundles, strict=True):
            start = 0
            for index in bundle:
                stop = start + math.prod(self.shapes[index])
                leaves[index], start = array[start:stop].reshape(self.shapes[index]), stop
        return self.structure.unflatten(leaves[index] for index in range(len(leaves)))
