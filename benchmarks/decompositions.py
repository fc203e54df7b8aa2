"""CMA-ES's evaluations to a target on a Cholesky factor, over those on an eigendecomposition."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
from jaxeda.algorithms import CMA_ES

RUNS, BUDGET = 200, 200_000


class Case(NamedTuple):
    name: str
    function: Any
    solution: Any
    settings: dict[str, Any]
    target: float = 1e-8


def cases(dims: int) -> Iterator[Case]:
    rotation = np.linalg.qr(np.random.default_rng(dims).normal(size=(dims, dims)))[0]
    scales, zeros, box = np.logspace(0, 6, dims), np.zeros(dims), {"lower": -5, "upper": 5}

    def ellipsoid(x: jax.Array) -> jax.Array:
        return ((x - 1) @ rotation.astype(x.dtype)) ** 2 @ scales.astype(x.dtype)

    def rastrigin(x: jax.Array) -> jax.Array:
        return jnp.sum((z := (x - 1) @ rotation) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * z))

    def rosenbrock(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2)

    mixed = jaxeda.Integer(-5, 5, dims // 2), zeros[dims // 2 :]
    yield Case("rotated ellipsoid", ellipsoid, zeros, {})
    yield Case("Rosenbrock", rosenbrock, zeros, {})
    yield Case("axes over eight orders", lambda x: jnp.sum((scales ** (4 / 3) * x - 1) ** 2), zeros, {})
    yield Case(
        "rotated Rastrigin to D, with 10 D samples",
        rastrigin,
        zeros,
        box | {"population_size": 10 * dims},
        dims,
    )
    yield Case("ellipsoid with its optimum on the bounds", ellipsoid, zeros, {"lower": -5, "upper": 1})
    yield Case("ellipsoid, half integers", lambda x: (jnp.concatenate(x) - 1) ** 2 @ scales, mixed, box)
    yield Case("rotated ellipsoid in float32", ellipsoid, zeros.astype(np.float32), box, 1e-4)


def evaluations(case: Case, decomposition: str, runs: int) -> tuple[float, float]:
    """The median of the runs that reach the target, and their share."""
    strategy = CMA_ES(solution=case.solution, decomposition=decomposition, **case.settings)
    result = jaxeda.run(strategy, case.function, 0, num_runs=runs, max_evals=BUDGET, target=case.target)
    reached = np.asarray(result.status) == jaxeda.Status.TARGET_REACHED
    return np.median(np.asarray(result.num_evals)[reached]) if reached.any() else np.nan, reached.mean()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print("| function | D | Cholesky | reached | eigen | reached | ratio |\n" + "|---" * 7 + "|")
    for dims, runs in ((10, RUNS), (30, RUNS // 5)):
        for case in cases(dims):
            figures = [evaluations(case, decomposition, runs) for decomposition in ("cholesky", "eigen")]
            cells = " | ".join(f"{median:,.0f} | {share:.2f}" for median, share in figures)
            print(f"| {case.name} | {dims} | {cells} | {figures[0][0] / figures[1][0]:.2f} |", flush=True)
