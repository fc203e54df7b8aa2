"""The algorithms. ``algorithms`` maps each class's name to the class."""

from jaxeda.algorithms.differential.cobide import CoBiDE
from jaxeda.algorithms.differential.mpede import MPEDE
from jaxeda.algorithms.gaussian.amalgam import AMaLGaM
from jaxeda.algorithms.gaussian.cma_es import CMA_ES
from jaxeda.algorithms.gaussian.emna import EMNA
from jaxeda.algorithms.gaussian.gsm_geda import GSM_GEDA
from jaxeda.algorithms.swarm.clpso import CLPSO
from jaxeda.strategy import Strategy

algorithms: dict[str, type[Strategy]] = {
    cls.__name__: cls for cls in (GSM_GEDA, EMNA, AMaLGaM, CMA_ES, CoBiDE, MPEDE, CLPSO)
}

__all__ = ["CLPSO", "CMA_ES", "EMNA", "GSM_GEDA", "MPEDE", "AMaLGaM", "CoBiDE", "algorithms"]
