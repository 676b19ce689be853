"""Combinations and arguments that no other test reaches."""

import math

import jax
import numpy as np
import pytest

import ppjax as pp

SPACE = pp.Space("neumann", x=(1.0, 8))
DECAY_OF_COSINE = (16 * math.sin(math.pi / 16)) ** 2


@pytest.mark.parametrize(("method", "error"), [("trapezoid", 2e-5), ("l1-2", 3e-4)])
@pytest.mark.slow
def test_implicit_methods_in_space(method, error):
    model = pp.Model({"u": "-u"}, {"u": "cos(pi * x)"}, space=SPACE, diffusion={"u": 0.1})
    ys = pp.solve(model, end=1, step=0.01, method=method).ys
    np.testing.assert_allclose(ys[-1], ys[0] * math.exp(-1 - 0.1 * DECAY_OF_COSINE), atol=error)


@pytest.mark.slow
def test_a_variable_order_with_a_delay():
    order = "(0.5 + 0.3 * sin(t))"
    equation = f"24 / gamma(5 - {order}) * t^(4 - {order}) + max(t - 0.3, 0)^4 - y(t - 0.3)"
    model = pp.Model({"y": equation}, {"y": 0.0}, operator=pp.Operator("caputo", order))
    assert pp.solve(model, end=1, step=0.002).ys[-1, 0] == pytest.approx(1, abs=2e-5)


@pytest.mark.slow
def test_a_normalization_that_depends_on_the_order():
    operator = pp.Operator("caputo-fabrizio", 0.7, normalization="2 / (2 - order)")
    solution = pp.solve(pp.Model({"y": "-y"}, {"y": 1.0}, operator=operator), end=1, step=0.002)
    assert solution.ys[-1, 0] == pytest.approx(math.exp(-0.7 / (2 / 1.3 + 0.3)), abs=1e-6)


@pytest.mark.slow
def test_max_delay_makes_room_for_a_traced_delay():
    model = pp.Model({"y": "-y(t - tau)"}, {"y": 1.0}, {"tau": 0.1}, end=3, step=0.01)
    solution = jax.jit(lambda tau: pp.solve(model.with_values(tau=tau), max_delay=2))(2.0)
    assert solution.status == 0 and solution.ys[-1, 0] == pytest.approx(-1.5, abs=1e-4)


@pytest.mark.slow
def test_a_high_order_with_a_history_that_joins_smoothly():
    model = pp.Model({"y": "-y(t - pi / 2)"}, {"y": 1.0}, history={"y": "cos(t)"}, end=20)
    errors = [
        np.abs(run.ys[:, 0] - np.cos(run.ts)).max()
        for run in (pp.solve(model, step=step, method="adams6") for step in (0.2, 0.1))
    ]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(6, abs=0.4)


@pytest.mark.slow
def test_a_fit_in_space_with_a_noise_for_each_state_and_times_in_days(command, tmp_path):
    (tmp_path / "m.toml").write_text("""
        states = { u = "sin(pi * x)", v = 5.0 }
        parameters = { d = 0.02, k = 0.2 }
        equations = { u = "0", v = "-k * v" }
        diffusion = { u = "d" }
        space = { boundary = "dirichlet", axes = { x = { length = 1.0, cells = 8 } } }
        time = { step = 0.05 }
    """)
    days, wiggle = np.arange(20), (-1.0) ** np.arange(20)
    u = np.exp(-0.01 * DECAY_OF_COSINE * days) / (8 * math.sin(math.pi / 16)) + 1e-4 * wiggle
    v = 5 * np.exp(-0.1 * days) + 1e-2 * wiggle
    rows = [f"2024-03-{day + 1:02},{a},{b}" for day, a, b in zip(days, u, v, strict=True)]
    (tmp_path / "d.csv").write_text("\n".join(["date,u,v", *rows]))
    flags = ("--separate-noise", "--time-unit", "days", "--starts", "1", "--no-check", "--json")
    found = command("fit", "m.toml", "d.csv", "--free", "d,k", *flags).json
    assert found["estimates"] == pytest.approx({"d": 0.01, "k": 0.1}, rel=2e-3)
    assert found["noise_scales"] == pytest.approx({"u": 1e-4, "v": 1e-2}, rel=0.1)
