"""Reading and writing some columns, by indices that are padded with one past the last."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def columns(x: Array | np.ndarray, variables: Array) -> Array:
    return jnp.asarray(x).at[..., variables].get(mode="clip", wrap_negative_indices=False)


def with_columns(x: Array, variables: Array, values: Array) -> Array:
    """``x`` with ``values`` in the columns ``variables``; those past the last column are dropped."""

    def scattered(rows: Array) -> Array:
        return rows.at[:, variables].set(values, mode="drop", wrap_negative_indices=False)

    def chosen(rows: Array) -> Array:
        # A scatter first copies all rows. A choice shares a pass with whatever reads it.
        places = np.arange(len(variables), dtype=np.int32)[:, None]
        matches = variables[:, None] == np.arange(x.shape[-1], dtype=np.int32)
        sources = jnp.where(matches, places, -1).max(axis=0)
        return jnp.where(sources >= 0, columns(values, sources), rows)

    rows = jnp.broadcast_to(x, (len(values), x.shape[-1]))
    return lax.platform_dependent(rows, cpu=scattered, default=chosen)
