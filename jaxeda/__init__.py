"""A batched engine for estimation-of-distribution algorithms in JAX."""

from jaxeda import algorithms, problems
from jaxeda.engine.result import Result, Status
from jaxeda.engine.run import run
from jaxeda.strategy import Params, State, Strategy

__version__ = "0.1.0"

__all__ = ["Params", "Result", "State", "Status", "Strategy", "algorithms", "problems", "run"]
