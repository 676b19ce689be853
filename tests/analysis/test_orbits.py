"""Most tests share one forced model, so that few programs are compiled."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ppjax as pp
from ppjax.analysis.attractors.maxima import last_maxima
from ppjax.engine.execute import execute
from ppjax.ensemble.design import make_design
from ppjax.ensemble.task import each_in_tile, make_task
from ppjax.plots.orbits import plot_orbits

FORCED = """
[states]
n = 0.0
[parameters]
a = 1.0
b = 0.0
d = 0.0
year = 6.283185307179586
[equations]
n = "a * cos(t) + b * cos(2 * t) + d * (1 - n)"
[time]
end = 100.0
step = 0.1
"""


@pytest.fixture
def forced(tmp_path, monkeypatch):
    # By the same name as in a command, so that both share a program.
    monkeypatch.chdir(tmp_path)
    Path("forced.toml").write_text(FORCED)
    return pp.load_model("forced.toml")


def test_the_maxima_are_those_that_scipy_locates(forced):
    found = pp.orbits(forced.with_values(b=2), {"d": [0, 0.1, 0.3, 1]}, transient=20)
    for d, times, values in zip(*(found[k].values for k in ("d", "t", "value")), strict=True):

        def rate(t, n, d=d):
            return np.cos(t) + 2 * np.cos(2 * t) + d * (1 - n[0])

        rate.direction = -1
        exact = solve_ivp(rate, (0, 100), [0], "DOP853", events=rate, rtol=1e-10, max_step=0.2)
        late = exact.t_events[0] > 20
        np.testing.assert_allclose(times[np.isfinite(times)], exact.t_events[0][late], atol=2e-4)
        np.testing.assert_allclose(values[np.isfinite(times)], exact.y_events[0][late, 0], 0, 2e-5)
        assert found["count"].sel(d=d) == late.sum()


def test_locating_a_maximum_keeps_the_order_of_the_method(forced):
    runs = [pp.orbits(forced, {"d": [0.6, 0.7, 0.8, 1]}, step=step) for step in (0.2, 0.1)]
    coarse, fine = (np.abs(run["value"] - 1 - (1 + run["d"] ** 2) ** -0.5).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.25)


def test_runs_without_a_maximum_say_why(forced, command):
    still = ("orbits", "forced.toml", "--set=a=0", "--no-check", "--vary=d=1,0.01,0,-1e4")
    result = command(*still, "--out=o.csv", "--plot=o.png")
    assert result.code == 0 and "1 members have status 1" in result.err
    header, *rows = csv.reader(Path("o.csv").read_text().splitlines())
    assert header == ["d", "n", "t", "kind", "status"]
    assert [row[3] for row in rows] == ["steady", "drifting", "steady", "failed"]
    np.testing.assert_allclose([float(row[1]) for row in rows], [1, 1 - np.exp(-1), 0, np.nan])
    # This one comes to rest after the transient, on a staircase of roundings.
    assert not pp.orbits(forced.with_values(a=0), {"d": [1, 2, 3, 4]}, transient=0)["count"].any()


def test_each_maximum_counts_once_and_the_last_are_kept_in_a_store(forced, tmp_path):
    pytest.importorskip("zarr")
    model = forced.with_settings(equations={"n": "sin(a - t)"}, method="adams6", end=250)
    # The graded start lengthens its step at t = 0.32 and 1.6, among these first maxima.
    vary = {"a": np.concatenate([np.linspace(0.25, 0.4, 16), np.linspace(1.3, 1.9, 24)])}
    settings = {"transient": 0, "out": tmp_path / "o.zarr"}
    with pytest.warns(pp.PpjaxWarning, match="raise keep .* to 40"):
        found = pp.orbits(model, vary, keep=3, **settings)
        assert pp.orbits(model, vary, keep=3, **settings).equals(found)
    assert (found["count"] == 40).all()
    np.testing.assert_allclose(found["t"], vary["a"][:, None] + 2 * np.pi * np.r_[37:40], 1e-7)
    np.testing.assert_allclose(found["value"][:, 0], 1 - np.cos(vary["a"]), atol=1e-6)
    with pytest.raises(pp.InputError, match="other summaries"):
        pp.orbits(model, vary, keep=4, **settings)


def test_a_sample_every_period(forced, command):
    arguments = ("forced.toml", "--vary=a=1,2", "--set=d=1", "--period=year", "--no-check")
    document = command("orbits", *arguments, "--json").json
    assert [(run["kind"], run["count"]) for run in document["orbits"]] == [("sample", 8)] * 2
    # The run tends to 1 + a (cos t + sin t) / 2.
    points = [run["points"] for run in document["orbits"]]
    np.testing.assert_allclose(points, [[1.5] * 8, [2] * 8], 1e-5)


def test_the_maximum_before_a_pulse():
    harvest = pp.Pulse(at=1.03, every=2.01, change={"n": "-n / 2"})
    model = pp.Model({"n": "r"}, {"n": 2.01}, {"r": 1.0}, pulses=[harvest], end=100, step=0.05)
    found = pp.orbits(model, {"r": [1.0, 2.0]})
    np.testing.assert_allclose(found["t"][0], 1.03 + 2.01 * np.arange(25, 50))
    np.testing.assert_allclose(found["value"] / found["r"], 4.02, 1e-6)
    assert plot_orbits(found).axes[0].lines[0].get_xydata().shape == (50, 2)


def test_the_catalogues_chain_is_the_published_one():
    chain = pp.load_model("hastings-powell")
    plain = pp.load_model(Path(__file__).parents[1] / "cases/food-chain.toml")
    assert chain.values == plain.values | {"eta": 1}
    np.testing.assert_allclose(chain.rates(0, [0.3, 0.2, 9]), plain.rates(0, [0.3, 0.2, 9]))


def test_noise_is_refused(forced):
    noisy = forced.with_settings(process_noise={"n": 0.1})
    for study in (pp.orbits, pp.basins):
        with pytest.raises(pp.InputError, match="never settles"):
            study(noisy, {"n": [1, 2]})


def test_the_record_stays_on_a_gpu(forced, lowered_for_cuda):
    values = {"a": np.linspace(1, 2, 64)}
    task = make_task(forced, make_design(values), reductions={"m": last_maxima((0,), 8)})
    arguments = (forced, execute, task.plan.program(), task.plan.extent(), task.output)
    assert lowered_for_cuda(lambda own: each_in_tile(own, *arguments), values) == 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--vary=b=1,2"], "exactly one"),
        (["--state=m"], "unknown state"),
        (["--period=a"], "cannot be varied"),
        (["--period=200"], "no period of 200 ends"),
        (["--period=0"], "above 0"),
        (["--keep=0"], "keep"),
        (["--transient=100"], "transient"),
    ],
)
def test_bad_requests(forced, command, flags, words):
    result = command("orbits", "forced.toml", "--vary=a=1,2", *flags)
    assert result.code == 2 and words in result.err
