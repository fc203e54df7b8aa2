import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxeda
from jaxeda import analysis
from jaxeda.algorithms import GSM_GEDA
from jaxeda.analysis.findings import Published, verdict
from jaxeda.analysis.statistics import outcomes

AWKWARD = [
    [0.1] * 3,
    [0.3] * 3,
    [0.0],
    [1e-12, 1e-20],
    [np.inf] * 2,
    [1, np.nan],
    [-np.inf, np.inf],
    [1e300, -1e300],
]


def test_summary():
    assert analysis.summarize([4, 1, 2, 3, 10]) == pytest.approx((5, 4, math.sqrt(12.5), 1, 2, 3, 4, 10))
    assert analysis.summarize([1, 2, 3, 4]).lower_quartile == 1.75
    assert analysis.summarize([1e-200, 3e-200]).std == pytest.approx(math.sqrt(2) * 1e-200, abs=0)
    assert analysis.summarize([0.1] * 7)[1:3] == (0.1, 0)


def test_cohens_d_and_the_papers_variant():
    assert analysis.cohens_d([1, 2, 3], [3, 5, 7]) == pytest.approx(-3 / math.sqrt(10 / 4))
    assert analysis.cohens_d([1, 2, 3], [3, 5, 7], variant="ren") == pytest.approx(-3 / math.sqrt(10 / 6))
    assert analysis.cohens_d([0.1] * 3, [0.1] * 7) == 0
    assert analysis.cohens_d([2, 2], [1, 1]) == analysis.cohens_d([1, np.nan], [5, 6]) == math.inf


def test_errors_under_the_tolerance_are_equal_unless_told_otherwise():
    a, b = np.arange(1, 9) * 1e-20, np.arange(1, 9) * 1e-10
    assert (analysis.cohens_d(a, b), analysis.rank_sum(a, b)) == (0, (0, 1))
    assert analysis.win_tie_loss([a], [b]) == (0, 1, 0)
    assert analysis.win_tie_loss([a], [b], tolerance=0) == (1, 0, 0)


def test_rank_sum_is_exact_for_small_samples():
    assert analysis.rank_sum([1, 2, 3, 4], [5, 6, 7, 8]) == (-1, pytest.approx(2 / 70))


def test_holm():
    np.testing.assert_allclose(analysis.holm([0.04, 0.01, 0.03, 0.6]), [0.09, 0.04, 0.09, 0.6])


def test_a_comparison_with_several_rivals_is_corrected():
    reference, rival = [1, 2, 3, 4], [5, 6, 7, 8]
    assert outcomes(reference, [rival], "wilcoxon", 0.05, 0) == [1]
    assert outcomes(reference, [rival, reference], "wilcoxon", 0.05, 0) == [0, 0]
    assert outcomes(rival, [reference, np.add(rival, 0.1)], "cohen", 0.05, 0) == [-1, 0]


@pytest.mark.parametrize("seed", range(5))
def test_friedman_matches_scipy_with_ties(seed):
    table = np.random.default_rng(seed).integers(1, 4, (9, 4))
    assert analysis.friedman(table)[1:] == pytest.approx(tuple(stats.friedmanchisquare(*table.T)))


def test_friedman_with_two_algorithms_or_only_ties():
    assert analysis.friedman([[1, 2], [1, 2], [3, 3]]).ranks == pytest.approx([7 / 6, 11 / 6])
    assert analysis.friedman(np.ones((3, 3)))[1:] == (0, 1)


@pytest.mark.parametrize("a", AWKWARD, ids=str)
def test_nothing_is_nan_and_swapping_flips_the_sign(a):
    assert not np.isnan(analysis.summarize(a)).any()
    for b in AWKWARD:
        assert analysis.cohens_d(a, b) == -analysis.cohens_d(b, a)
        sign, p_value = analysis.rank_sum(a, b)
        assert analysis.rank_sum(b, a) == (-sign, pytest.approx(p_value))


def test_success_and_evaluations_to_a_target():
    history = np.array([[5, 1, 0.1], [5, 4, 3], [1, 1, np.nan]])
    assert analysis.evals_to_target([10, 20, 30], history, 1).tolist() == [20, np.inf, 10]
    assert analysis.success_rate(history[:, -1], 0.1) == 1 / 3


def test_an_empty_sample_is_refused():
    with pytest.raises(ValueError, match=r"b has shape \(0,\)"):
        analysis.cohens_d([1], [])


@pytest.mark.parametrize(
    ("errors", "mean", "std", "word"),
    [
        ([1e-10, 1e-12], 1e-27, 1e-28, "agrees"),
        ([9, 10, 11, 12], 10, 2, "agrees"),
        ([20.94] * 25, 20.9, 0.01, "agrees"),
        ([15] * 25, 10, 0.1, "close"),
        ([25] * 25, 10, 0.1, "worse"),
        ([4] * 25, 10, 0, "better"),
        ([1, np.inf], 10, 1, "worse"),
    ],
)
def test_verdicts(errors, mean, std, word):
    assert verdict(np.array(errors, float), Published("", mean, std, 25, rounding=0.05), 1e-8) == word
    assert verdict(np.array(errors, float), Published("", None, None, 25), 1e-8) == ""


@pytest.mark.slow
def test_ellipsoid_diagnostics_on_a_real_run():
    es, optimum = GSM_GEDA(60, jnp.zeros(4)), np.full(4, 30.0)

    def measure(state):
        return analysis.ellipsoid_diagnostics(state, optimum), state

    seen, states = jaxeda.observe(es, lambda x: jnp.sum((x - 30) ** 2), 0, measure, num_generations=12)
    variances, axes = np.linalg.eigh(es.get_covariance(states)[0])
    way = optimum - states.mean[0]
    np.testing.assert_allclose(seen["long_axis"][0], np.sqrt(variances[:, -1]))
    np.testing.assert_allclose(
        seen["cos_optimum"][0], np.abs((axes[..., -1] * way).sum(1)) / np.linalg.norm(way, axis=1)
    )
    assert np.all(seen["long_axis"] > seen["plain_long_axis"])
    assert np.all(seen["cos_shift"] > seen["plain_cos_shift"])


def test_scattered_runs_that_are_all_far_above_a_paper_do_not_agree():
    paper = Published("", 4.6, 1, 25)
    assert verdict(np.array([1e7, 2e7, 3e7, 1e8, 2e8]), paper, 0) == "worse"
    assert verdict(np.array([4, 5, 4, 5, 2e8]), paper, 0) == "agrees"
