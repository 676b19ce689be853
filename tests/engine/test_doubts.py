"""Answers that look right and are not."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.backend.eigenvalues import eigenvalues_by_qr

CASES = Path(__file__).parents[1] / "cases"


def test_a_step_that_damps_growth_warns_and_a_tolerance_refines():
    model = pp.load_model(CASES / "fast-allee.toml")
    with pytest.warns(pp.PpjaxWarning, match="too long for a growing mode"):
        assert pp.solve(model).ys[-1, 0] == pytest.approx(0.3, abs=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert pp.solve(model.with_values(r=1.0), end=20).ys[-1, 0] > 0.9
    refined = pp.solve(model, rtol=1e-3, times=[5])
    assert refined.status == 0 and refined.ys[0, 0] == pytest.approx(1, abs=1e-3)


def test_a_doubt_is_a_status_under_jit_and_in_a_sweep():
    damped = pp.load_model(CASES / "fast-allee.toml").with_settings(end=20)
    pulses = pp.Pulse(at=0.001, every="gap", change={"n": "1"})
    crowded = pp.Model({"n": "0"}, {"n": 0.0}, {"gap": 1.0}, pulses=pulses, end=1, step=0.1)
    for model, name, values, doubt in (
        (damped, "r", [1.0, float(damped.values["r"])], pp.Status.DAMPED_GROWTH),
        (crowded, "gap", [0.3, 0.001], pp.Status.UNRESOLVED_EVENTS),
    ):
        members = jax.vmap(lambda x, m=model, k=name: pp.solve(m.with_values(**{k: x})))
        traced = jax.jit(members)(np.array(values))
        with pytest.warns(pp.PpjaxWarning, match=f"in 1 members, {doubt.message[:30]}"):
            swept = pp.sweep(model, {name: values})
        assert traced.status.tolist() == swept["status"].values.tolist() == [0, doubt]
        assert np.isfinite(traced.ys).all() and np.isfinite(swept["mean"]).all()
    assert traced.ys[0, -1, 0] == pytest.approx(4)


def test_a_cards_eigenvalues_are_lapacks():
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-1, 3, (200, 6, 1))
    rotation = np.roll(np.eye(6), 1, axis=0)
    matrices = np.array([*(random.normal(size=(200, 6, 6)) * sizes), rotation, 0 * rotation])
    found, wanted = jax.vmap(eigenvalues_by_qr)(matrices), np.linalg.eigvals(matrices)
    nearest = np.abs(found[:, None] - wanted[..., None]).min(axis=-1)
    assert (nearest <= 1e-6 * np.abs(wanted)).all()


def test_a_flattened_oscillation_is_noticed_whatever_times_are_kept(command):
    path = CASES / "fast-oscillation.toml"
    result = command("solve", path, "--check", "--times", "5,10,15,20", "--json")
    assert "too long for a growing mode" in result.err
    assert result.json["error"]["absolute"]["a"] > 0.01
    right = command("solve", path, "--method", "adams6", "--rtol", "1e-4", "--json").json
    # From erfcx.
    assert right["final"] == pytest.approx({"a": -1.4662, "b": -1.3607}, abs=3e-4)


def test_newton_copes_with_an_infinite_slope_at_the_start():
    solution = pp.solve(pp.load_model(CASES / "root-at-zero.toml"))
    assert solution.status == 0 and solution.ys[-1, 1] == pytest.approx(2 / 3, abs=3e-4)


def test_an_absent_species_stays_absent_under_an_implicit_method():
    equations = {"p": "p * (n - 0.3)", "n": "n * (1 - n) - 70 * n * p"}
    model = pp.Model(equations, {"p": 0.0, "n": 0.137}, end=100, step=0.1, method="trapezoid")
    assert not pp.solve(model).ys[:, 0].any()


def test_a_later_failure_leaves_an_earlier_gradient():
    model = pp.Model({"y": "k * y^2"}, {"y": 1.0}, {"k": 2.0}, end=1, step=0.001)

    def early(k):
        solution = pp.solve(model.with_values(k=k), times=[0.25])
        return solution.ys[0, 0], solution.status

    slope, status = jax.grad(early, has_aux=True)(2.0)
    assert status == pp.Status.NOT_FINITE and slope == pytest.approx(1)


def test_check_says_until_when_chaotic_runs_agree(command):
    result = command("solve", CASES / "food-chain.toml", "--check", "--json")
    error = result.json["error"]
    assert error["chaotic"] and 500 < error["agrees_until"] < 4500 and error["absolute"]["x"] < 1
    assert "agree until t =" in result.err and "smaller" not in result.err


def test_the_commands_warn_of_a_large_error_unless_told_not_to(command):
    coarse = ("lotka-volterra", "--step", "0.05", "--end", "40")
    for arguments in (("solve", *coarse), ("sweep", *coarse, "--vary", "a=0.9,1")):
        assert "the error is about" in command(*arguments).err
        assert "warning" not in command(*arguments, "--no-check").err
        assert "warning" not in command(*arguments, "--step", "0.001", "--end", "1").err


def test_a_tolerance_from_the_command_to_a_store_and_a_missed_one(command):
    Path("m.toml").write_text(
        'states = {n = 1}\nparameters = {k = 1}\nequations = {n = "cos(k * t)"}\ntime = {end = 9}'
    )
    arguments = ("sweep", "m.toml", "--vary", "k=1,30,3000", "--max-steps", "4096", "--out")
    first = command(*arguments, "s.zarr", "--json")
    assert first.json["failed"] == 1 and first.json["rtol"] == 1e-6 and "status 7" in first.err
    Path("s.zarr/status/c/0").unlink()
    assert command(*arguments, "s.zarr", "--json").json == first.json
    assert "other tolerance" in command(*arguments, "s.zarr", "--rtol", "1e-5").err
    command(*arguments, "s.csv")
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    np.testing.assert_allclose(table["n_final"][:2], 1 + np.sin([9, 270]) / [1, 30], atol=1e-6)
    assert table["step"][2] < table["step"][0] and table["n_error"][2] > 1e-6

    missed = command("solve", "m.toml", "--set", "k=3000", "--max-steps", "4096", "--out", "r.csv")
    assert missed.code == 1 and "best result was written" in missed.err and Path("r.csv").exists()
    refused = command("solve", "m.toml", "--rtol", "1e-20")
    assert refused.code == 2 and "1e-12" in refused.err


def test_a_fit_takes_the_step_that_its_estimates_need():
    model = pp.Model({"x": "-w * y", "y": "w * x"}, {"x": 1.0, "y": 0.0}, {"w": 2.02}, step=1.0)
    times = np.arange(21.0)
    data = {"t": times, "x": np.cos(2 * times) + 1e-5 * (-1) ** times}
    fit = pp.fit(model, data, "w", rtol=1e-6, starts=1)
    assert fit.estimates["w"] == pytest.approx(2, abs=1e-6) and fit.step < 0.1
    assert max(fit.solver_error.values()) < 1e-6
