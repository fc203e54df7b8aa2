"""The algorithms. ``algorithms`` maps each class's name to the class."""

from jaxeda.algorithms.coevolution.decc_clv import DECC_CLV
from jaxeda.algorithms.coevolution.decc_delta import DECC_D, DECC_DML
from jaxeda.algorithms.coevolution.decc_dg import DECC_DG
from jaxeda.algorithms.coevolution.decc_g import DECC_G
from jaxeda.algorithms.differential.cobide import CoBiDE
from jaxeda.algorithms.differential.mpede import MPEDE
from jaxeda.algorithms.differential.sansde import SaNSDE
from jaxeda.algorithms.gaussian.amalgam import AMaLGaM
from jaxeda.algorithms.gaussian.cma_es import CMA_ES
from jaxeda.algorithms.gaussian.emna import EMNA
from jaxeda.algorithms.gaussian.gsm_geda import GSM_GEDA
from jaxeda.algorithms.swarm.bee_colony import ABC
from jaxeda.algorithms.swarm.clpso import CLPSO
from jaxeda.algorithms.swarm.pso import PSO
from jaxeda.strategy import Strategy

# A new one goes last, as its place here gives it its colour in every report.
algorithms: dict[str, type[Strategy]] = {
    cls.__name__: cls
    for cls in (
        *(GSM_GEDA, EMNA, AMaLGaM, CMA_ES, CoBiDE, MPEDE, CLPSO),
        *(SaNSDE, PSO, ABC, DECC_CLV, DECC_G, DECC_D, DECC_DG, DECC_DML),
    )
}

__all__ = [
    "ABC",
    "CLPSO",
    "CMA_ES",
    "DECC_CLV",
    "DECC_D",
    "DECC_DG",
    "DECC_DML",
    "DECC_G",
    "EMNA",
    "GSM_GEDA",
    "MPEDE",
    "PSO",
    "AMaLGaM",
    "CoBiDE",
    "SaNSDE",
    "algorithms",
]
