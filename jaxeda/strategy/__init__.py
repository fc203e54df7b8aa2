"""The contract that every algorithm keeps, and the parts for writing a new one."""

from jaxeda.strategy.base import Strategy
from jaxeda.strategy.contract.records import Params, State, budget, number, record
from jaxeda.strategy.contract.stages import Batch, Stage
from jaxeda.strategy.contract.start import Start
from jaxeda.strategy.contract.termination import Termination

__all__ = [
    "Batch",
    "Params",
    "Stage",
    "Start",
    "State",
    "Strategy",
    "Termination",
    "budget",
    "number",
    "record",
]
