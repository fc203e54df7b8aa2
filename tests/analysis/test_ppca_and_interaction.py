import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeda.analysis import interacts
from jaxeda.models import ppca

KEY = jax.random.key(0)


def points_of(count, dims):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(dims, 3)))[0].T
    return 7 + rng.normal(size=(count, 3)) * [9, 6, 4] @ axes + 0.5 * rng.normal(size=(count, dims))


@pytest.mark.parametrize("scale", [1, 1e-200])
@pytest.mark.parametrize(("count", "dims", "latent"), [(200, 12, 1), (200, 12, 3), (30, 80, 2)])
def test_em_reaches_the_maximum_likelihood_model_of_the_svd(count, dims, latent, scale):
    points = points_of(count, dims)
    model = ppca.fit(KEY, scale * points, latent, num_passes=4000)
    _, singular, axes = np.linalg.svd(points - points.mean(0))
    variances = singular**2 / count
    noise = variances[latent:].sum() / (dims - latent)
    loadings = np.asarray(model.loadings) / scale
    expected = axes[:latent].T * np.sqrt(variances[:latent] - noise)
    np.testing.assert_allclose(loadings * np.sign((loadings * expected).sum(0)), expected, atol=1e-6)
    np.testing.assert_allclose(model.noise_std / scale, np.sqrt(noise), rtol=1e-7)
    np.testing.assert_allclose(model.mean / scale, points.mean(0))


def test_power_iteration_turns_the_axis_exactly_as_em_does():
    points, start = points_of(30, 80), np.linspace(-1, 2, 80)
    model = (jnp.asarray(start)[:, None], jnp.array(0.3))
    for _ in range(3):
        model = ppca.em_pass(jnp.asarray(points - points.mean(0)), *model)
    np.testing.assert_allclose(
        ppca.leading_axis(points, start, 3)[1], model[0][:, 0] / np.linalg.norm(model[0])
    )


def test_identical_points_give_a_finite_model_with_no_spread():
    model = ppca.fit(KEY, np.ones((200, 12)), 3)
    assert not np.any(model.loadings)
    assert model.noise_std == 0


def test_no_matrix_of_the_dimension_squared_is_formed():
    program = str(jax.make_jaxpr(lambda points: ppca.fit(KEY, points, 2))(np.zeros((10, 777))))
    assert "777,2]" in program
    assert "777,777" not in program


def test_the_interaction_test_sees_a_change_of_order_only():
    def function(x):
        return (x[0] - x[1]) ** 2 + jnp.exp(x[2]) * (1 + x[3] ** 2)

    pairs = [(0, 1), (1, 0), (0, 2), (2, 3)]
    assert [bool(interacts(function, [0] * 4, [1] * 4, *pair)) for pair in pairs] == [
        True,
        True,
        False,
        False,
    ]
