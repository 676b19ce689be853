"""Noise and events under kernels that are no constant power law, against their exact integrals."""

import jax
import mpmath
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import gamma

import ppjax as pp
from ppjax.model import draws

STEP, STEPS, SEED = 0.25, 20, 7


def terms(*orders):
    return pp.Operator(terms=[{"order": order} for order in orders])


KERNELS = {
    "tempered": (pp.Operator("caputo", 0.7, tempering=3), lambda s: (s + 3) ** 0.3 / s),
    "two orders": (terms(0.75, 0.3), lambda s: 1 / (s**0.75 + s**0.3)),
    "above 1": (terms(1.6, 0.8), lambda s: 1 / (s**1.6 + s**0.8)),
}


def inverse(transform, t):
    return float(mpmath.invertlaplace(transform, t, method="talbot", degree=20)) if t > 0 else 0.0


def normals():
    key = draws.stream(np.array([0, SEED, 0]), draws.NOISE)
    counter = (np.arange(1, STEPS + 1, dtype=np.uint32), np.uint32(0))
    return np.array(draws.normals(*draws.uniforms(key, counter, float)))


def noise_alone(operator, **settings):
    settings = {"end": STEP * STEPS, "step": STEP, "process_noise": {"y": 1}} | settings
    return pp.Model({"y": "0"}, {"y": 0.0}, {"rate": 3.0}, operator=operator, **settings)


@pytest.mark.parametrize("name", KERNELS)
def test_a_noisy_path_is_the_kernel_against_its_increments(name):
    operator, transform = KERNELS[name]
    integrals = [inverse(lambda s: transform(s) / s, n * STEP) for n in range(STEPS + 1)]
    means, (first, second) = np.diff(integrals) / np.sqrt(STEP), normals()
    squares = quad(lambda v: 5 * STEP * v**4 * inverse(transform, STEP * v**5) ** 2, 0, 1)[0]
    rest = np.sqrt(squares - means[0] ** 2) * (-1 if name == "above 1" else 1)
    wanted = np.convolve(means, first)[:STEPS] + rest * second
    np.testing.assert_allclose(
        pp.solve(noise_alone(operator), seed=SEED).ys[1:, 0], wanted, atol=1e-6
    )


def test_noise_under_orders_that_span_more_than_one_has_the_kernels_variance():
    model = noise_alone(terms(1.8, 0.5), end=3, step=1 / 64)
    result = pp.sweep(model, replicates=20_000, pool=True, seed=SEED)
    wanted = quad(lambda t: inverse(lambda s: 1 / (s**1.8 + s**0.5), t) ** 2, 0, 3, epsrel=1e-4)[0]
    assert result["final_variance"].item() == pytest.approx(wanted, rel=0.03)


def test_without_tempering_a_seed_gives_caputos_path_and_the_rate_has_its_derivative():
    tempered = noise_alone(
        pp.Operator("caputo", 0.7, tempering="rate"), process_noise={"y": "1 + y"}
    )

    @jax.jit
    def path(rate):
        return pp.solve(tempered.with_values(rate=rate), seed=SEED).ys[:, 0]

    plain = pp.solve(tempered.with_settings(operator=pp.Operator("caputo", 0.7)), seed=SEED)
    np.testing.assert_allclose(path(0.0), plain.ys[:, 0], atol=1e-5)
    slope = float(path(0.5001)[-1] - path(0.4999)[-1]) / 2e-4
    assert jax.grad(lambda rate: path(rate)[-1])(0.5) == pytest.approx(slope, rel=1e-5)


def test_a_noisy_path_under_a_variable_order_takes_each_times_own_kernel():
    operator = pp.Operator("caputo", "0.8 + rate / 20 * sin(t)", form="integral")
    model, (first, second), wanted = noise_alone(operator), normals(), []
    for n in range(1, STEPS + 1):
        b = 0.8 + 0.15 * np.sin(n * STEP)
        means = np.diff(np.arange(n + 1) ** b) * STEP ** (b - 0.5) / gamma(b + 1)
        rest = np.sqrt(STEP ** (2 * b - 1) / (2 * b - 1) / gamma(b) ** 2 - means[0] ** 2)
        wanted.append(means[::-1] @ first[:n] + rest * second[n - 1])
    np.testing.assert_allclose(pp.solve(model, seed=SEED).ys[1:, 0], wanted, atol=1e-6)

    falling = model.with_settings(operator=pp.Operator("caputo", "1 - rate * t", form="integral"))
    with pytest.raises(pp.InputError, match="infinite variance"):
        pp.solve(falling.with_values(rate=0.11))
    status = jax.vmap(lambda rate: pp.solve(falling.with_values(rate=rate)).status)
    assert status(np.array([0.09, 0.11])).tolist() == [0, pp.Status.OUT_OF_RANGE]


@pytest.mark.parametrize(("name", "method"), [("tempered", "adams"), ("above 1", "stiff4")])
def test_a_switch_is_answered_by_the_kernels_own_integral(name, method):
    operator, transform = KERNELS[name]
    model = pp.Model({"y": "where(t > 5.07, 1, 0)"}, {"y": 0.0}, operator=operator, method=method)
    solution = pp.solve(model, end=10, step=STEP, times=5 + STEP * np.arange(1, 7))
    wanted = [inverse(lambda s: transform(s) / s, t - 5.07) for t in solution.ts.tolist()]
    # The power law that matches the kernel's first two steps is off by 1e-2.
    np.testing.assert_allclose(solution.ys[:, 0], wanted, atol=2e-5)
