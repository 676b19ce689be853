from pathlib import Path

import numpy as np
import pytest
import scipy.special

import ppjax as pp

CHAIN = Path(__file__).parents[1] / "cases/food-chain.toml"
LORENZ = pp.Model(
    {"x": "10 * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - 8 / 3 * z"},
    {"x": 1, "y": 1, "z": 1},
    {"rho": 28},
    end=4000,
    step=0.01,
)
GROWTH = pp.Model(
    {"y": "rate * y"},
    {"y": 1},
    {"rate": 1, "order": 0.9},
    operator=pp.Operator("caputo", "order"),
    end=50,
    step=0.02,
)


def agrees(found, wanted, largest_error):
    count = len(wanted)
    assert found.standard_errors[:count].max() < largest_error
    # The published values are rounded.
    assert (abs(found.exponents[:count] - wanted) < 4 * found.standard_errors[:count] + 5e-5).all()


def test_lorenz():
    found = pp.lyapunov(LORENZ, transient=100)
    agrees(found, (0.9056, 0, -14.5723), 0.01)
    assert found.exponents.sum() == pytest.approx(-41 / 3, abs=1e-3)
    np.testing.assert_allclose(found.running[-1], found.exponents, atol=1e-12)


def test_the_food_chain_by_its_command(command):
    ran = command("lyapunov", CHAIN, "--end=60000", "--no-check", "--json", "--plot=l.png")
    np.testing.assert_allclose(ran.json["exponents"], (0.0068, 0, -0.464), atol=1e-3, rtol=5e-3)
    assert ran.json["positive"] == 1 and max(ran.json["standard_errors"]) < 2e-3


@pytest.mark.parametrize(("delay", "largest"), [(17, 0.0051), (30, 0.00715)])
def test_mackey_glass(delay, largest):
    rate = {"x": "0.2 * x(t - tau) / (1 + x(t - tau)^10) - 0.1 * x"}
    model = pp.Model(rate, {"x": 1.2}, {"tau": delay}, end=200_000, step=0.5)
    agrees(pp.lyapunov(model, transient=2000, count=1), (largest,), 2.5e-4)


def test_a_linear_delay_gives_the_real_parts_of_its_roots():
    model = pp.Model({"x": "-0.2 * x(t - 1)"}, {"x": 1.0}, end=400, step=0.05)
    roots = [scipy.special.lambertw(-0.2, branch).real for branch in (0, -1, 1)]
    np.testing.assert_allclose(pp.lyapunov(model).exponents, roots, atol=0.02)


@pytest.mark.parametrize("method", ["adams", "adams6"])
def test_memory_is_rescaled_and_not_restarted(method):
    grows, decays = (pp.lyapunov(GROWTH.with_values(rate=r), method=method) for r in (1, -1))
    assert grows.exponents.item() == pytest.approx(1, abs=1e-4)
    assert decays.exponents.item() == pytest.approx(0, abs=5e-3)


def test_a_sweep_maps_the_largest_with_and_without_memory():
    result = pp.sweep(GROWTH, {"order": [0.7, 1], "rate": [-1, 0.5, 100]}, lyapunov=True)
    wanted = [[0, 0.5 ** (1 / 0.7), np.nan], [-1, 0.5, np.nan]]
    np.testing.assert_allclose(result["lyapunov"], wanted, atol=6e-3)
    assert (result["status"][:, 2] == 1).all() and result["lyapunov_error"][1, 0] < 1e-6


def test_noise_lowers_the_growth_of_a_path():
    model = pp.Model({"n": "0.1 * n"}, {"n": 1.0}, process_noise={"n": "0.5 * n"}, step=0.01)
    found = pp.lyapunov(model, end=4000, transient=0, seed=2)
    agrees(found, (0.1 - 0.5**2 / 2,), 0.012)
    path = pp.solve(model, end=4000, seed=2, times=[4000]).ys.item()
    assert found.exponents.item() == pytest.approx(np.log(path) / 4000, abs=5e-4)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (LORENZ.with_settings(step=None), {}, "fixed step"),
        (LORENZ, {"count": 4}, "3 exponents at most"),
        (LORENZ, {"end": 0.2}, "Run for longer"),
        (LORENZ, {"method": "pece"}, "false exponent"),
    ],
)
def test_what_has_no_answer_is_refused(model, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.lyapunov(model, **settings)
