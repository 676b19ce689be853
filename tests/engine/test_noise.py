import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.extend.random import threefry_2x32
from scipy.special import gamma

import ppjax as pp
from ppjax.model import draws
from ppjax.model.chance import seeded
from ppjax.model.model import internals

NUMBERS = {"k": 1.0, "order": 0.8, "added": 0.5, "share": 0.0}
NOISE = {"X": "added + share * X"}
ORDINARY = pp.Model({"X": "-k * X"}, {"X": 1.0}, NUMBERS, process_noise=NOISE, end=1, step=1 / 256)
CAPUTO = ORDINARY.with_settings(operator=pp.Operator("caputo", "order"))
PATHS = 60_000


def moments(model, **values):
    vary = {name: [value] for name, value in (NUMBERS | values).items()}
    result = pp.sweep(model, vary, replicates=PATHS, pool=True, seed=1)
    return result["final"].item(), result["final_variance"].item()


@functools.partial(jax.jit, static_argnums=1)
def increments(seed, steps, state=0):
    key = draws.stream(jnp.array([0, seed, 0]), draws.NOISE)
    counter = (jnp.arange(1, steps + 1, dtype=jnp.uint32), jnp.uint32(state))
    return jnp.stack(draws.normals(*draws.uniforms(key, counter, float)))


def test_the_generator_is_threefry_and_its_numbers_are_independent_normals():
    key, counter = np.random.default_rng(0).integers(2**32, size=(2, 2), dtype=np.uint32)
    ours = jax.jit(draws.threefry)(tuple(key), tuple(counter))
    np.testing.assert_array_equal(ours, threefry_2x32(tuple(key), counter))
    drawn = np.vstack([increments(5, 200_000), increments(6, 200_000), increments(5, 200_000, 1)])
    assert min(scipy.stats.kstest(row, "norm").pvalue for row in drawn) > 1e-3
    rows = np.vstack([drawn, drawn[:2] ** 2, np.roll(drawn[:1], 1)])
    assert np.abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.01
    # Stored sweeps resume on these.
    np.testing.assert_allclose(drawn[:2, 0], (1.275129859492, -0.286723170736), rtol=1e-9)


@pytest.mark.optimised
def test_moments_are_the_exact_ones():
    def holds(found, mean, variance, kurtosis=3):
        assert found[0] == pytest.approx(mean, abs=3.5 * np.sqrt(variance / PATHS))
        assert found[1] == pytest.approx(variance, rel=3.5 * np.sqrt((kurtosis - 1) / PATHS))

    holds(moments(CAPUTO), 0.386949, 0.134396)
    holds(moments(CAPUTO, k=0, added=0, share=0.5), 1, 0.390445, kurtosis=12)
    # Plain Euler is 9% short here.
    pure = 1 / (0.2 * gamma(0.6) ** 2)
    assert moments(CAPUTO, k=0, added=1, order=0.6)[1] == pytest.approx(pure, rel=0.02)
    holds(moments(CAPUTO, k=0, added=1, order=1.5), 1, 1 / (2 * gamma(1.5) ** 2))
    holds(moments(ORDINARY), np.exp(-1), 0.125 * (1 - np.exp(-2)))
    # Ito's reading: Stratonovich's mean would be 13% higher.
    growth = moments(ORDINARY, k=-0.2, added=0, share=0.5)
    holds(growth, np.exp(0.2), np.exp(0.4) * np.expm1(0.25), kurtosis=9)


def test_a_path_is_the_full_sum_of_its_increments_with_a_delay_in_the_noise():
    order, h, steps, lag = 0.7, 1 / 64, 100, 16
    model = pp.Model(
        {"quiet": "0", "X": "0"},
        {"quiet": 2.0, "X": 1.0},
        operator=pp.Operator("caputo", {"quiet": 0.3, "X": order}),
        process_noise={"X": f"0.3 * X(t - {lag * h}) + 0.1 * X + t"},
        end=steps * h,
        step=h,
    )
    first, second = np.array(increments(7, steps, 1))
    means = np.diff(np.arange(steps + 1) ** order) * h ** (order - 0.5) / gamma(order + 1)
    rest = np.sqrt(h ** (2 * order - 1) / (2 * order - 1) / gamma(order) ** 2 - means[0] ** 2)
    x, g = np.ones(steps + 1), np.zeros(steps)
    for n in range(steps):
        g[n] = 0.3 * x[max(n - lag, 0)] + 0.1 * x[n] + n * h
        x[n + 1] = 1 + means[n::-1] @ (g * first)[: n + 1] + rest * g[n] * second[n]
    ys = pp.solve(model, seed=7).ys
    np.testing.assert_allclose(ys[:, 1], x, atol=1e-7)
    np.testing.assert_array_equal(ys[:, 0], 2)


def test_a_path_follows_geometric_brownian_motion_through_a_pulse():
    cull = pp.Pulse(at=0.501, change={"X": "-0.4 * X"})
    model = ORDINARY.with_values(k=-0.2, added=0, share=0.2).with_settings(pulses=[cull])
    walk = increments(3, 2**16)[0].sum().item() / 256
    found = pp.solve(model, step=2**-16, method="trapezoid", seed=3, times=[1]).ys.item()
    assert found == pytest.approx(0.6 * np.exp(0.2 - 0.02 + 0.2 * walk), rel=2e-3)


@pytest.mark.parametrize("model", [ORDINARY, CAPUTO], ids=["ordinary", "caputo"])
def test_a_pulse_sees_the_noise_of_its_own_step_under_an_implicit_method(model):
    def end(share):
        cull = pp.Pulse(at=1, change={"X": "-share * X"})
        own = model.with_settings(pulses=[cull], process_noise={"X": "added"})
        return pp.solve(own.with_values(k=0, share=share), method="trapezoid", step=1 / 8).ys[-1, 0]

    whole, slope = map(float, jax.jvp(end, (0.0,), (1.0,)))
    assert abs(whole) > 0.1 and slope == pytest.approx(-whole, rel=1e-9)


def test_paths_are_differentiable_at_a_fixed_seed():
    model = CAPUTO.with_values(share=0.2)
    point = {name: model.values[name] for name in (*NUMBERS, "X")}

    @jax.jit
    def final(values, seed):
        return pp.solve(model.with_values(**values), seed=seed, times=[1]).ys[0, 0]

    slopes = jax.jit(jax.grad(final))(point, 4)
    for name, value in point.items():
        above, below = (final(point | {name: value + d}, 4) for d in (1e-6, -1e-6))
        np.testing.assert_allclose(slopes[name], (above - below) / 2e-6, rtol=1e-6)
    assert final(point, 4) != final(point, 5)
    assert np.isnan(final(point | {"order": np.float64(0.4)}, 4))
    origins = [internals(seeded(model, seed)).origin for seed in (4, jax.random.key(4))]
    np.testing.assert_array_equal(*origins)


def test_an_order_of_a_half_or_less_is_refused_with_the_reason():
    with pytest.raises(pp.InputError, match="infinite variance"):
        pp.solve(CAPUTO.with_values(order=0.5))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rtol": 1e-6}, "fixed step"),
        ({"step": None}, "fixed step"),
        ({"method": "rk4"}, "does not support process noise"),
        ({"operator": pp.Operator("caputo-fabrizio", 0.9)}, "white noise"),
        ({"operator": pp.Operator("caputo", "0.9 + 0 * t")}, "variable order"),
        ({"space": pp.Space("neumann", x=(1, 4))}, "with space"),
        ({"process_noise": {"Y": 1}}, "unknown state"),
        ({"process_noise": {"X": "random(1)"}}, "initial values only"),
        ({"states": {"X": "random()"}}, r"random\(1\)"),
    ],
)
def test_what_noise_cannot_join_is_refused(settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.solve(ORDINARY.with_settings(**settings))


def test_a_random_field_depends_on_its_number_and_the_seed(tmp_path):
    states = {"u": "1 + 0.1 * random(1)", "v": "random(1)", "w": "random(pick)"}
    space = pp.Space("periodic", x=(1, 40), y=(1, 50))
    model = pp.Model(dict.fromkeys(states, 0), states, {"pick": 2}, space=space, end=1, step=1)
    pp.save_model(model, tmp_path / "field.toml")
    assert "format = 3" in (tmp_path / "field.toml").read_text()
    u, v, w = np.reshape(pp.load_model(tmp_path / "field.toml").initial_state(), (3, -1))
    np.testing.assert_allclose(u, 1 + 0.1 * v)
    assert scipy.stats.kstest(v, "uniform").pvalue > 1e-3 and abs(np.corrcoef(v, w)[0, 1]) < 0.08
    other = seeded(model, 1).initial_state()[1].ravel()
    assert abs(np.corrcoef(v, other)[0, 1]) < 0.08


@pytest.mark.slow
def test_random_starts_can_be_replicated_under_a_tolerance():
    decay = pp.Model({"n": "-n"}, {"n": "random(1)"}, end=1, method="adams6", rtol=1e-6)
    starts = [seeded(decay, 3, replicate).initial_state()[0] for replicate in range(8)]
    pooled = pp.sweep(decay, replicates=8, pool=True, seed=3)
    assert pooled["final"].item() == pytest.approx(np.mean(starts) / np.e, rel=1e-6)
    assert pooled["error"].item() < 1e-6 and pooled["failed"].item() == 0


def test_random_stays_free_as_a_name():
    model = pp.Model({"random": "-random(t - 1)"}, {"random": 1.0})
    assert model.rates(0.0, jnp.ones(1), jnp.full(1, 3.0)) == -3
