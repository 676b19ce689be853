from pathlib import Path

import numpy as np
import pytest
from scipy.special import erfcx

import ppjax as pp
from benchmarks.series import OBSERVATION_NOISE, TRUTH, simulated
from ppjax.model.model import internals

CASES = Path(__file__).parents[1] / "cases" / "data"


def test_process_noise_is_not_taken_for_memory(command):
    flags = ("--free", ",".join(TRUTH), "--noise", "lognormal", "--starts", 4, "--memory")
    files = ("--process-noise", "--plot", "f.png", "--out", "f.toml")
    done = command("fit", "lotka-volterra", CASES / "process-noise.csv", *flags, *files)
    assert done.code == 0 and "no gain from memory" in done.out
    assert "next equals current" in done.out and "is above 1" in done.err
    assert Path("f.png").exists() and "[process_noise]" in Path("f.toml").read_text()


def test_memory_is_found_beside_process_noise():
    (series,) = simulated(0.85, 0.05, 1, seed=0)
    model = pp.load_model("lotka-volterra")
    fit = pp.fit(model, series, list(TRUTH), noise="lognormal", memory=True, starts=4)
    low, high = fit.memory.interval
    assert fit.memory.helps and fit.memory.process_noise and 0.6 < low < 0.85 < high < 1
    assert list(fit.estimates) == [*TRUTH, "eta"] and fit.converged
    # Beside twice as much noise in the observations, one series gives its size only roughly.
    least, most = fit.process_noise.intervals["all states"]
    assert 1 / 2 < fit.process_noise.scales["all states"] / 0.05 < 2 and least < 0.05 < most < 0.2
    assert fit.noise_scales["all states"] == pytest.approx(OBSERVATION_NOISE, rel=0.2)
    # The noise was not asked for, so the fitted model still runs without a seed.
    assert not internals(fit.model).definition.noise


def test_without_process_noise_the_command_does_not_say_that_memory_helps(command):
    pp.save_model(pp.Model({"y": "-k * y"}, {"y": 1.0}, {"k": 1.0}, step=0.02), "m.toml")
    times = np.linspace(0, 4, 17)
    # The relaxation of order 1/2.
    values = erfcx(times**0.5) + np.random.default_rng(0).normal(0, 0.005, 17)
    np.savetxt("d.csv", np.transpose([times, values]), delimiter=",", header="t,y", comments="")
    flags = ("--free", "k", "--starts", 1, "--memory", "--no-process-noise")
    done = command("fit", "m.toml", "d.csv", *flags)
    report = command("fit", "m.toml", "d.csv", *flags, "--json").json
    compared = report["memory"]
    assert compared["order"] == pytest.approx(0.5, abs=0.02) and not compared["process_noise"]
    assert compared["interval"] == pytest.approx(report["intervals"]["order"], rel=2e-3)
    assert compared["aic"] < compared["aic_at_order_one"] - 10 and "not allowed for" in done.out
    assert "Memory helps" not in done.out and "Allow for it (--process-noise)" in done.err
