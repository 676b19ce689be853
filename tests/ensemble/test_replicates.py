import numpy as np
import pandas as pd
import pytest
import xarray

import ppjax as pp

# Feller's diffusion, which has died out by time t with probability exp(-2 n / (sigma^2 t)).
FELLER = pp.Model(
    {"n": "0"},
    {"n": 1.0},
    {"sigma": 1.0},
    process_noise={"n": "sigma * sqrt(n)"},
    end=1,
    step=2**-9,
)
EXTINCT = {"extinct": pp.first_crossing(FELLER, "n", below=0)}
SIGMAS = {"sigma": [0.01, 1.0, 2.0]}
ASKED = {"reductions": EXTINCT, "times": [0.25, 0.5], "seed": 9}

pytestmark = pytest.mark.filterwarnings("ignore:.*replicates failed")


@pytest.fixture(scope="module")
def kept():
    return pp.sweep(FELLER, SIGMAS, replicates=2000, **ASKED)


def test_a_path_through_zero_gets_its_own_status_and_keeps_its_event(kept):
    assert kept["final"].dims == ("sigma", "replicate", "state")
    died = np.isfinite(kept["extinct"])
    assert (kept["status"] == xarray.where(died, pp.Status.BELOW_ZERO, 0)).mean() > 0.999
    assert kept["final"].where(kept["status"] != 0).isnull().all()
    assert not pp.Status.BELOW_ZERO.has_result and "max(n, 0)" in pp.Status.BELOW_ZERO.message


def test_pooling_gives_the_statistics_of_the_replicates_and_the_exact_risk(kept):
    counts = []
    with pytest.warns(pp.PpjaxWarning, match="replicates failed"):
        pooled = pp.sweep(
            FELLER,
            SIGMAS,
            replicates=2000,
            pool=True,
            progress=lambda *x: counts.append(x),
            **ASKED,
        )
    good = kept.where(kept["status"] == 0)
    for name in ("final", "max", "trajectory"):
        xarray.testing.assert_allclose(pooled[name], good[name].mean("replicate"))
        variance = good[name].var("replicate", ddof=1)
        xarray.testing.assert_allclose(pooled[f"{name}_variance"], variance)
    np.testing.assert_array_equal(pooled["failed"], (kept["status"] != 0).sum("replicate"))
    exact = np.exp(-2 / pooled["sigma"] ** 2)
    assert (
        abs(pooled["extinct_probability"] - exact) < 3 * pooled["extinct_probability_error"]
    ).all()
    np.testing.assert_allclose(
        pooled["extinct_probability_error"][1:], np.sqrt(exact * (1 - exact) / 2000)[1:], rtol=0.1
    )
    assert pooled["extinct"][0] == np.inf and 0 < pooled["extinct"][2] < pooled["extinct"][1] < 1
    assert counts[0] == (0, 6000) and counts[-1] == (6000, 6000) and len(counts) > 4


def test_a_seed_gives_the_same_paths_alone_in_any_tile_and_after_a_resume(
    kept, tmp_path, monkeypatch
):
    alone = pp.solve(FELLER.with_values(sigma=0.01), seed=9, replicate=1234, times=[1])
    assert alone.ys.item() == pytest.approx(kept["final"][0, 1234, 0].item(), rel=1e-12)

    def stop(done, count):
        if done:
            raise KeyboardInterrupt

    path = tmp_path / "paths.zarr"
    with pytest.raises(KeyboardInterrupt):
        pp.sweep(FELLER, SIGMAS, replicates=2000, out=path, progress=stop, **ASKED)
    for other, word in (({"seed": 8}, "seed"), ({"pool": True}, "replicates")):
        with pytest.raises(pp.InputError, match=f"other {word}"):
            pp.sweep(FELLER, SIGMAS, replicates=2000, out=path, **ASKED | other)
    monkeypatch.setattr("ppjax.ensemble.sweep.tile_width", lambda *_: 56)
    resumed = pp.sweep(FELLER, SIGMAS, replicates=2000, out=path, **ASKED)
    assert resumed.attrs["ppjax_sweep_format"] == 3 and resumed.attrs["seed"] == 9
    xarray.testing.assert_allclose(resumed.load(), kept, rtol=1e-6, atol=1e-9)


def test_a_design_or_nothing_at_all_can_be_replicated_and_pooled_into_a_store(kept, tmp_path):
    drawn = {"samples": 4, "replicates": 100, **ASKED}
    whole = pp.sweep(FELLER, {"sigma": (0.01, 0.1)}, out=tmp_path / "a.zarr", **drawn)
    pooled = pp.sweep(FELLER, {"sigma": (0.01, 0.1)}, out=tmp_path / "b.zarr", pool=True, **drawn)
    np.testing.assert_allclose(pooled["final"], whole["final"].mean("replicate"))
    np.testing.assert_array_equal(pooled["sigma"], whole["sigma"][:, 0])
    plain = pp.sweep(FELLER, replicates=300, **ASKED)
    np.testing.assert_allclose(plain["final"], kept["final"][1, :300], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "settings", "words"),
    [
        (FELLER.with_settings(process_noise=None), {"replicates": 2}, "nothing in this model"),
        (FELLER, {"pool": True}, "nothing to pool"),
        (FELLER, {"replicates": 0}, "whole number"),
        (FELLER, {"check": True}, "another path"),
        (FELLER, {"seed": -1}, "seed"),
    ],
)
def test_a_senseless_request_is_refused(model, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.sweep(model, SIGMAS, **settings)


def test_the_commands_give_risks_and_fans(command, tmp_path):
    pp.save_model(FELLER, "feller.toml")
    risk = ("sweep", "feller.toml", "--event=extinct=n<0", "--replicates=400", "--json")
    vary = ("--vary=sigma=1,2", "--vary=n=0.5,1", "--no-check")
    each = command(*risk, *vary, "--out=each.csv", "--plot=each.png")
    pooled = command(*risk, *vary, "--pool", "--out=pooled.csv", "--plot=pooled.png")
    assert each.json["probabilities"] == pooled.json["probabilities"] != []
    for row in pooled.json["probabilities"]:
        exact = np.exp(-2 * row["n"] / row["sigma"] ** 2)
        assert abs(row["probability"] - exact) < 3.5 * row["standard_error"] < 0.1
    assert "max(n, 0)" in each.err and each.json["failed"] == pooled.json["failed_replicates"] > 0
    assert list(pd.read_csv("each.csv"))[:4] == ["sigma", "n", "replicate", "status"]
    assert len(pd.read_csv("pooled.csv")["extinct_probability"]) == 4
