"""The warning for an algorithm that has proposed points with NaN in them."""

import warnings

import numpy as np

from jaxeda._jax_compat import is_tracer
from jaxeda.strategy.contract.records import State


def warn_of_nan_proposals(strategy: object, state: State) -> None:
    """Warn if any run of ``state`` has counted one. Inside a trace the count is not known."""
    count = state.num_nan_proposals
    if count is not None and not is_tracer(count) and any(np.asarray(count).flat):
        warnings.warn(
            f"{strategy!r} has proposed points with NaN in them, so its model has broken down. They count as "
            "failed evaluations, and state.num_nan_proposals says how many there were; check the algorithm's "
            "update, and its params and optimizer",
            stacklevel=3,
        )
