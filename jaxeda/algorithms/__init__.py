"""The algorithms. ``algorithms`` maps each class's name to the class."""

from jaxeda.algorithms.gaussian.emna import EMNA
from jaxeda.algorithms.gaussian.gsm_geda import GSM_GEDA
from jaxeda.strategy import Strategy

algorithms: dict[str, type[Strategy]] = {cls.__name__: cls for cls in (GSM_GEDA, EMNA)}

__all__ = ["EMNA", "GSM_GEDA", "algorithms"]
