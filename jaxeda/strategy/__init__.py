"""The contract that every algorithm keeps, and the parts for writing a new one."""

from jaxeda.strategy.base import Strategy
from jaxeda.strategy.records import Params, State, number, record
from jaxeda.strategy.stages import Batch, Stage
from jaxeda.strategy.start import Start

__all__ = ["Batch", "Params", "Stage", "Start", "State", "Strategy", "number", "record"]
