"""The paper's protocol: 25 runs of 300,000 evaluations at D = 30."""

import numpy as np
import pytest

from jaxeda.studies.compute import TaskContext, prepare
from jaxeda.studies.results.published import published
from jaxeda.studies.spec.definition import Overrides, define


@pytest.mark.full_protocol
@pytest.mark.slow
@pytest.mark.parametrize("number", range(1, 15))
@pytest.mark.parametrize("algorithm", ["GSM_GEDA", "EMNA"])
def test_the_mean_error_is_within_a_published_deviation_or_both_are_solved(algorithm, number):
    [task] = define({"algorithms": algorithm, "problems": f"cec2005-f{number}"}, "table 1", Overrides()).tasks
    errors, paper = prepare(task)(TaskContext(lambda share: None))["best_fitness"], published(task)
    if paper.mean < 1e-8:
        assert np.median(errors) < 1e-8
    else:
        # The means are printed to three digits.
        assert errors.mean() == pytest.approx(paper.mean, abs=paper.std + 0.005 * paper.mean)
