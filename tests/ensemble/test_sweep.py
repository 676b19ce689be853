import json
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import ppjax as pp
from ppjax.ensemble import devices
from ppjax.ensemble.design import make_design
from ppjax.ensemble.task import Task, make_task

GROWTH = pp.Model({"y": "-k * y + q * y^2"}, {"y": 1.0}, {"k": 1.0, "q": 0.0}, end=2, step=0.005)


def test_more_than_forty_thousand_members_equal_single_solves_and_compile_once(caplog):
    model = pp.load_model("warming").with_settings(end=2)
    etas, g1s = np.linspace(0.8, 1, 201), np.linspace(0, 0.6, 203)
    result = pp.sweep(model, {"eta": etas, "g1": g1s})
    assert result["final"].dims == ("eta", "g1", "state")
    assert (result["status"] == 0).all()
    for member in [0, 207, 208, 16_384, 16_385, 32_769, 40_802, *range(5, 40_000, 1999)]:
        own = result.isel(dict(zip(("eta", "g1"), divmod(member, 203), strict=True)))
        ys = pp.solve(model.with_values(eta=float(own["eta"]), g1=float(own["g1"]))).ys
        wanted = [ys[-1], ys[64:].min(axis=0), ys[64:].max(axis=0), ys[64:].mean(axis=0)]
        np.testing.assert_allclose([own[k] for k in ("final", "min", "max", "mean")], wanted, 1e-11)
    with jax.log_compiles():
        pp.sweep(model.with_values(r=4.0), {"eta": etas[:40] - 0.1, "g1": g1s[:9]})
    assert "Finished XLA compilation" not in caplog.text


@pytest.mark.parametrize(("method", "status"), [("adams", 1), ("trapezoid", 2)])
def test_a_failed_member_changes_no_other(method, status):
    rates = np.linspace(0, 0.5, 300)
    clean = pp.sweep(GROWTH, {"q": rates}, method=method)
    spoilt = pp.sweep(GROWTH, {"q": np.where(np.arange(300) == 7, 9, rates)}, method=method)
    assert spoilt["status"].values.tolist() == [0] * 7 + [status] + [0] * 292
    assert spoilt[["final", "min", "max", "mean"]].isel(q=7).to_array().isnull().all()
    assert spoilt.drop_isel(q=7).equals(clean.drop_isel(q=7))


def test_reductions_events_trajectories_and_the_error_estimate():
    squares = pp.Reduction(jnp.zeros_like, lambda total, t, y: total + y**2, whole_run=True)
    reductions = {"squares": squares, "gone": pp.first_crossing(GROWTH, "y", below=0.25)}
    vary = {"k": [2.0, 0.1, 1.0], "y": [1.0, 1.0, 0.2]}
    result = pp.sweep(GROWTH, vary, paired=True, every=1, reductions=reductions, check=True)
    np.testing.assert_allclose(result["gone"], [np.log(4) / 2, np.inf, 0], rtol=1e-4)
    np.testing.assert_allclose(result["squares"], (result["trajectory"] ** 2).sum("t"))
    k = result["k"]
    error = abs(result["mean"] - result["y"] * (np.exp(-k) - np.exp(-2 * k)) / k)
    np.testing.assert_allclose(result["error"], error, rtol=0.05)


def test_a_sweep_of_a_field_and_of_delays_far_beyond_the_models():
    field = pp.Model(
        {"u": "-u(t - tau)"},
        {"u": "1 + cos(pi * x)"},
        {"tau": 0.01},
        space=pp.Space("neumann", x=(1.0, 4)),
    )
    result = pp.sweep(field, {"tau": [0.0, 5.0]}, end=0.5, step=0.01)
    assert result["final"].dims == ("tau", "state", "x")
    np.testing.assert_allclose(result["final"].mean("x")[:, 0], [np.exp(-0.5), 0.5], rtol=1e-4)


@given(st.integers(1, 600), st.integers(0, 99), st.data())
def test_any_stretch_of_a_sobol_design_is_scipys(count, seed, data):
    first = data.draw(st.integers(0, count - 1))
    design = make_design({"a": (0, 1), "b": (2, 4)}, samples=count, seed=seed)
    wanted = qmc.Sobol(2, rng=seed).random(1024)[first:count] * [1, 2] + [0, 2]
    np.testing.assert_array_equal(np.transpose(list(design.members(first, count).values())), wanted)


def test_the_tile_shrinks_when_memory_runs_out(monkeypatch):
    compute, widths = Task.compute, []

    def cramped(task, values, width):
        if width > 60:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        widths.append(width)
        return compute(task, values, width)

    monkeypatch.setattr(Task, "compute", cramped)
    result = pp.sweep(GROWTH, {"k": np.linspace(0, 1, 500)})
    assert set(widths) == {52}
    np.testing.assert_allclose(result["final"][:, 0], np.exp(-2 * result["k"]), rtol=1e-5)


def test_a_cards_tile_follows_its_free_memory():
    task = make_task(pp.load_model("warming"), make_design({"eta": [0.9]}))

    def width(free):
        memory = {"bytes_limit": free + 10**9, "bytes_in_use": 10**9}
        card = SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
        return devices.tile_width(task, 10**6, card)

    assert width(10**7) * task.bytes_per_member < 10**7
    assert width(10**7) < width(10**8) < 100_000 < width(10**10)


@pytest.mark.parametrize(("count", "cards"), [(70_000, 1), (70_000, 4), (131_072, 8), (300_000, 2)])
def test_cards_share_a_sweep_evenly_with_little_padding(count, cards):
    task = make_task(pp.load_model("warming"), make_design({"eta": [0.9]}))
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**11})
    width = devices.tile_width(task, count, card, cards)
    tiles = -(-count // width)
    assert tiles % cards == 0 and tiles * width < 1.04 * count


def test_a_committed_array_does_not_pin_the_tiles():
    weights = {"w": jax.device_put(np.ones(3), jax.devices()[0])}
    model = pp.Model(lambda t, y, p: [-p.k * p.net["w"].sum()], {"n": 1}, {"k": 1, "net": weights})
    task = make_task(model, make_design({"k": [1.0]}), end=1, step=0.1)
    assert weights["w"].committed
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(task.model))


def test_several_devices_share_a_sweep():
    script = """
import json, jax, numpy as np, ppjax as pp
from ppjax.ensemble.task import Task
compute, used = Task.compute, set()
def watched(*arguments):
    used.add(jax.numpy.zeros(1).device.id)
    return compute(*arguments)
Task.compute = watched
model = pp.Model({"y": "-k * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.001)
result = pp.sweep(model, {"k": np.linspace(0, 1, 1001)})
print(json.dumps([sorted(used), float(abs(result["final"] - np.exp(-result["k"])).max())]))
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    used, error = json.loads(output)
    assert used == [0, 1, 2]
    assert error < 1e-6


def test_sobol_indices_of_the_ishigami_function():
    rate = "sin(a) + 7 * sin(b)^2 + 0.1 * c^4 * sin(a)"
    model = pp.Model({"y": rate}, {"y": 0.0}, dict.fromkeys("abc", 0.0), end=1, step=1)
    found = pp.sensitivity(model, dict.fromkeys("abc", (-np.pi, np.pi)), samples=4096).isel(state=0)
    for kind, wanted in {
        "first_order": [0.3139, 0.4424, 0],
        "total": [0.5576, 0.4424, 0.2437],
    }.items():
        np.testing.assert_allclose(found[kind], wanted, atol=0.02)
        low, high = found[f"{kind}_interval"].values
        assert ((low <= wanted) & (wanted <= high) & (high - low < 0.12)).all()


@pytest.mark.parametrize(
    ("vary", "settings", "words"),
    [
        ({"etta": [0.9]}, {}, "Did you mean 'eta'"),
        ({"eta": [0.9, 2.5]}, {}, "out of range"),
        ({"eta": [np.nan]}, {}, "finite"),
        ({"eta": [0.9], "g1": [1, 2]}, {"paired": True}, "equally long"),
        ({"eta": [0.7, 0.8, 0.9]}, {"samples": 8}, "give a pair"),
        (dict.fromkeys(("r", "k", "h"), np.arange(1, 2000)), {}, "limit of 1,073,741,824"),
        ({"eta": (0.7, 0.9)}, {"samples": 10**5, "every": 1}, "write a sweep to a store"),
        ({"eta": [0.9]}, {"transient": 101}, "transient"),
        ({"eta": [0.9]}, {"reductions": {"max": None}}, "name of its own"),
    ],
)
def test_bad_sweeps_are_refused(vary, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.sweep(pp.load_model("warming"), vary, **settings)
