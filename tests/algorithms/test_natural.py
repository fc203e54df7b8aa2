"""The strategies for many weights: steps against each paper's equations in NumPy, and against evosax."""

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from evosax.core import fitness_shaping
from scipy.optimize import brentq
from scipy.stats import rankdata

import jaxeda
from jaxeda.algorithms import CMA_ES, CR_FM_NES, LM_MA_ES, PGPE, SNES, Open_ES, Sep_CMA_ES, algorithms

N, D, SIGMA = 8, 20, 0.5
KEYS = jax.random.split(jax.random.key(0), 6)
START = np.linspace(-1, 1, D)
CHI = np.sqrt(D) * (1 - 1 / (4 * D) + 1 / (21 * D**2))


def loss(x):
    return (np.arange(1, D + 1) * (x - 2) ** 2).sum(-1)


def generations(es, keys=KEYS):
    """The asked points, best first, and the state after each tell."""
    params = es.default_params.replace(std_init=SIGMA)
    state = es.init(keys[0], START, params)
    for key in keys:
        x, state = es.ask(key, state, params)
        state, _ = es.tell(key, x, loss(x), state, params)
        yield np.asarray(x)[np.argsort(loss(x))], state


def test_sep_cma_es_follows_ros_and_hansen():
    w = np.log(N / 2 + 1) - np.log(np.arange(1, N / 2 + 1))
    w /= w.sum()
    mu = 1 / (w @ w)
    cs, cc = (mu + 2) / (D + mu + 3), 4 / (D + 4)
    ccov = (D + 2) / 3 * (2 / mu / (D + 2**0.5) ** 2 + (1 - 1 / mu) * (2 * mu - 1) / ((D + 2) ** 2 + mu))
    m, sigma, c, ps, pc = START, SIGMA, np.ones(D), 0, 0
    for g, (x, state) in enumerate(generations(Sep_CMA_ES(N, START)), 1):
        z = (x[: N // 2] - m) / sigma / c**0.5
        m, ps = w @ x[: N // 2], (1 - cs) * ps + (cs * (2 - cs) * mu) ** 0.5 * w @ z
        h = np.linalg.norm(ps) / (1 - (1 - cs) ** (2 * g)) ** 0.5 < (1.4 + 2 / (D + 1)) * CHI
        pc = (1 - cc) * pc + h * (cc * (2 - cc) * mu) ** 0.5 * c**0.5 * (w @ z)
        c = (1 - ccov) * c + ccov / mu * pc**2 + ccov * (1 - 1 / mu) * c * (w @ z**2)
        sigma *= np.exp(cs / (1 + cs) * (np.linalg.norm(ps) / CHI - 1))
        np.testing.assert_allclose([state.mean, state.std * state.scale], [m, sigma * c**0.5], rtol=1e-9)


def test_lm_ma_es_follows_loshchilov_glasmachers_and_beyer():
    w = np.log(N / 2 + 0.5) - np.log(np.arange(1, N / 2 + 1))
    w /= w.sum()
    mu, count = 1 / (w @ w), 4 + int(3 * np.log(D))
    cs, cd, cc = 2 * N / D, 1 / (1.5 ** np.arange(count) * D), N / (4.0 ** np.arange(count) * D)
    m, sigma, ps, directions = START, SIGMA, 0, np.zeros((count, D))
    for t, (x, state) in enumerate(generations(LM_MA_ES(N, START))):
        transform = np.eye(D)
        for c, direction in zip(cd[:t], directions, strict=False):
            transform = ((1 - c) * np.eye(D) + c * np.outer(direction, direction)) @ transform
        z = w @ np.linalg.solve(transform, (x[: N // 2] - m).T / sigma).T
        m, ps = w @ x[: N // 2], (1 - cs) * ps + (mu * cs * (2 - cs)) ** 0.5 * z
        directions = (1 - cc)[:, None] * directions + np.outer((mu * cc * (2 - cc)) ** 0.5, z)
        sigma *= np.exp(cs / 2 * (ps @ ps / D - 1))
        np.testing.assert_allclose([state.mean, *state.M], [m, *directions], rtol=1e-8)
        assert state.std == pytest.approx(sigma)


def test_the_stretches_are_applied_in_turn():
    from jaxeda.models.stretches import Stretches

    directions, z = np.random.default_rng(0).normal(size=(2, 4, D))
    d, weights = z, np.array([0.2, 0.1, 0.05, 0])
    for c, direction in zip(weights, directions, strict=True):
        d = (1 - c) * d + c * np.outer(d @ direction, direction)
    np.testing.assert_allclose(Stretches.of(jnp.asarray(directions), jnp.asarray(weights)).applied(z), d)


def test_cr_fm_nes_follows_nomura_and_ono():
    """The shape's step is checked by what defines it, a linear system, and not by its closed form."""
    es = CR_FM_NES(N, START)
    hat = np.maximum(np.log(N / 2 + 1) - np.log(np.arange(1, N + 1)), 0)
    rank, mu = hat / hat.sum() - 1 / N, hat.sum() ** 2 / (hat @ hat)
    cs, cc = (mu + 2) / (D + mu + 5), (4 + mu / D) / (D + 4 + 2 * mu / D)
    alpha = brentq(lambda a: (1 + a * a) * np.exp(a * a / 2) / 0.24 - 10 - D, 0, 9) * (N / D) ** 0.5
    c1, rate = (D - 5) / 3 / ((D + 1.3) ** 2 + mu), np.tanh((0.02 * N + 5) / (0.23 * D + 25))
    m, sigma, ps, pc, d = START, SIGMA, 0, 0, np.ones(D)
    v = np.asarray(es.init(KEYS[0], START, es.default_params).shape.v)
    for x, state in generations(es):
        values, axes = np.linalg.eigh(np.eye(D) + np.outer(v, v))
        y = (x - m) / sigma / d
        z = y @ (axes / values**0.5) @ axes.T
        ps = (1 - cs) * ps + (cs * (2 - cs) * mu) ** 0.5 * rank @ z
        far, moving = hat * np.exp(alpha * np.linalg.norm(z, axis=1)), np.linalg.norm(ps) >= CHI
        w = far / far.sum() - 1 / N if moving else rank
        pc, m = (1 - cc) * pc + (cc * (2 - cc) * mu) ** 0.5 * d * (w @ y), m + w @ (x - m)
        eta = 1 if moving else np.tanh((0.024 * N + 0.7 * D + 20) / (D + 12))
        sigma *= np.exp(eta / 2 * w @ (z**2).mean(axis=1))
        v, d = natural_step(v, d, np.vstack([y, pc / d]), np.append(rate * w, c1))
        np.testing.assert_allclose([state.mean, state.shape.v, state.shape.D], [m, v, d], rtol=1e-7)
        assert state.std == pytest.approx(sigma)


def natural_step(v, d, y, weights):
    """Akimoto, Auger and Hansen (2014): the Fisher matrix of v and ln D, with its cross terms times alpha."""
    shape, g = np.eye(D) + np.outer(v, v), 1 + v @ v
    inverse, units = np.linalg.inv(shape), np.eye(D)
    changes = [np.outer(e, v) + np.outer(v, e) for e in units] + [
        np.diag(e) @ shape + shape @ np.diag(e) for e in units
    ]
    changes = np.array([inverse @ change for change in changes])
    fisher = np.einsum("aij,bji->ab", changes, changes) / 2
    alpha = min(1, ((v @ v) ** 2 + (2 * g - g**0.5) / (v**2 / (v @ v)).max()) ** 0.5 / (1 + g))
    fisher[:D, D:] *= alpha
    fisher[D:, :D] *= alpha
    excess = inverse @ (y.T * weights) @ y - weights.sum() * units
    step = np.linalg.solve(fisher, np.einsum("aij,ji->a", changes, excess) / 2)
    v, d = v + step[:D], d * (1 + step[D:])
    return v, d / (np.prod(d) ** 2 * (1 + v @ v)) ** (0.5 / D)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("SNES", {}),
        ("SNES", {"optimizer": optax.adam(0.1)}),
        ("PGPE", {"optimizer": optax.adamw(0.1, weight_decay=0.1)}),
        (
            "PGPE",
            {
                "optimizer": optax.sgd(0.1),
                "fitness_shaping_fn": fitness_shaping.standardize_fitness_shaping_fn,
            },
        ),
        ("Open_ES", {"optimizer": optax.sgd(0.1), "std_schedule": optax.constant_schedule(0.3)}),
    ],
)
@pytest.mark.slow
def test_it_agrees_with_evosax_on_its_populations(name, settings):
    pair = algorithms[name](N, START, **settings), evosax.algorithms.algorithms[name](N, START, **settings)
    ours, theirs = (es.init(KEYS[0], START, es.default_params) for es in pair)
    for key in KEYS:
        x, theirs = pair[1].ask(key, theirs, pair[1].default_params)
        ours, theirs = (
            es.tell(key, x, loss(x), s, es.default_params)[0]
            for es, s in zip(pair, (ours, theirs), strict=True)
        )
        np.testing.assert_allclose(ours.mean, theirs.mean, rtol=1e-6)
        np.testing.assert_allclose(ours.std, theirs.std, rtol=1e-6)


def test_the_default_optimizers_step_in_spreads():
    (x, adam), (y, clipped) = (next(generations(cls(N, START))) for cls in (Open_ES, PGPE))
    ranks = rankdata(np.arange(N)) - (N + 1) / 2
    np.testing.assert_allclose(adam.mean, START - 0.2 * SIGMA * np.sign(ranks @ (x - START)), atol=1e-4)
    slope = ranks @ (y - START)
    np.testing.assert_allclose(clipped.mean, START - SIGMA * D**0.5 / 30 * slope / np.linalg.norm(slope))


def test_evosaxs_weights_as_a_shaping_function_still_lead_downhill():
    shaped = SNES(N, START, fitness_shaping_fn=fitness_shaping.weights_fitness_shaping_fn)
    np.testing.assert_array_equal(*([*generations(es)][-1][1].mean for es in (shaped, SNES(N, START))))


@pytest.mark.parametrize("cls", [PGPE, Open_ES, CR_FM_NES])
def test_an_odd_population_is_mirrored_but_for_one_row(cls):
    es = cls(7, START)
    x = es.ask(KEYS[0], es.init(KEYS[0], START, es.default_params), es.default_params)[0] - START
    np.testing.assert_allclose(x[4:], -x[:3], atol=1e-12)
    assert loss([*generations(es)][-1][1].mean) < loss(START)


def test_a_schedule_sets_the_spread_of_each_generation():
    es = Open_ES(N, START, std_schedule=lambda t: 2.0**-t)
    assert [state.std[0] for _, state in generations(es, KEYS[:2])] == [0.5, 0.25]


def test_an_optimizer_is_part_of_the_task(tmp_path, compilations):
    def run(rate, **options):
        return jaxeda.run(
            Open_ES(N, START, optimizer=optax.adam(rate)), loss, 0, **{"max_evals": 80} | options
        )

    first = run(0.1)
    compilations.clear()
    assert run(0.1).best_fitness.tolist() == first.best_fitness.tolist()
    assert compilations == []
    run(0.1, checkpoint=tmp_path / "run.npz", max_evals=40)
    assert run(0.1, checkpoint=tmp_path / "run.npz").best_fitness == first.best_fitness
    with pytest.raises(ValueError, match="another optimizer"):
        run(0.2, checkpoint=tmp_path / "run.npz")


def test_bad_settings_are_named():
    with pytest.raises(TypeError, match=r"optimizer is 0\.1"):
        PGPE(N, START, optimizer=0.1)
    with pytest.raises(ValueError, match=r"params\.weights has shape \(4,\)"):
        SNES(N, START).init(KEYS[0], START, SNES(4, START).default_params)
    with pytest.raises(ValueError, match=r"Sep_CMA_ES, SNES, PGPE, Open_ES, CR_FM_NES or LM_MA_ES"):
        CMA_ES(N, np.zeros(10**6))
