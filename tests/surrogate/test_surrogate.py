import json
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest

import ppjax as pp
from ppjax.calibration.solving.problem import align_with_data, pose
from ppjax.surrogate import step as training
from ppjax.surrogate.box import make_box
from ppjax.surrogate.codec import fit_codec
from ppjax.surrogate.examples import Examples, make_simulator
from ppjax.surrogate.networks import initial_layers

MODEL = pp.Model(
    {"y": "r * y * (1 - y)"},
    {"y": 0.1},
    {"r": 1.0, "eta": 0.9},
    operator=pp.Operator("caputo", "eta"),
    end=4,
    step=0.125,
)
BOX = {"r": (0.5, 2.0), "eta": (0.6, 1.0)}
SMALL = {"width": 16, "max_steps": 20}


@pytest.fixture(scope="module")
def surrogate():
    return pp.train_surrogate(MODEL, BOX, **SMALL)


def test_it_is_right_for_unseen_values_and_its_intervals_cover(surrogate):
    truth = pp.sweep(MODEL, BOX, samples=1000, seed=5, times=surrogate.ts)
    prediction = surrogate.predict({name: truth[name].values for name in BOX})
    ys = truth["trajectory"].values
    errors = np.linalg.norm(prediction.ys - ys, axis=1) / np.linalg.norm(ys, axis=1)
    assert np.median(errors) < 0.003
    assert surrogate.accuracy.median == pytest.approx(np.median(errors), rel=0.2)
    lower, upper = prediction.interval(0.9)
    assert 0.87 < ((lower <= ys) & (ys <= upper))[:, 1:].mean() < 0.93


def test_training_is_seeded_and_stops_by_validation(surrogate):
    assert pp.train_surrogate(MODEL, BOX, **SMALL).accuracy == surrogate.accuracy
    early = pp.train_surrogate(MODEL, BOX, tolerance=0.5, seed=1, **SMALL).training
    assert (early.stopped, early.steps) == ("tolerance", 5)


def test_queries_outside_the_box(surrogate):
    with pytest.raises(pp.InputError, match="outside the surrogate's box"):
        surrogate.predict({"r": 2.1})
    assert surrogate.predict({"r": 2.1}, extrapolate=True).outside
    with pytest.raises(pp.InputError, match="knows y at 0.1 only"):
        surrogate.predict({"y": 0.2})
    slope = jax.grad(lambda r: surrogate({"r": r})[-1, 0])
    ends = surrogate.predict({"r": [0.99, 1.01]}).ys[:, -1, 0]
    assert slope(1.0) == pytest.approx(np.diff(ends)[0] / 0.02, rel=0.01)
    assert np.isnan(slope(3.0))


def test_its_starts_are_polished_by_the_true_solver(surrogate):
    times = np.linspace(0, 4, 17)
    ys = pp.solve(MODEL.with_values(r=1.7, eta=0.7), times=times).ys[:, 0]
    assert surrogate.propose_starts(times, {"y": ys})[0] == pytest.approx(
        {"r": 1.7, "eta": 0.7}, 0.03
    )
    fit = pp.fit(MODEL, {"t": times, "y": ys}, "r,eta", surrogate=surrogate, check=False)
    assert fit.estimates == pytest.approx({"r": 1.7, "eta": 0.7}, rel=1e-6)


def test_a_surrogate_of_one_time_proposes_starts():
    model = pp.Model({"y": "-k * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.05)
    final = pp.train_surrogate(model, {"k": (0.5, 2)}, times=[1], width=8, max_steps=10)
    assert final.propose_starts([1], {"y": [np.exp(-1.5)]})[0] == pytest.approx({"k": 1.5}, 0.02)


def test_its_starts_for_a_fit_discount_values_with_a_large_stated_error(surrogate):
    times = np.linspace(0, 4, 17)
    ys = pp.solve(MODEL.with_values(r=1.7, eta=0.7), times=times).ys[:, 0]
    wild = np.arange(17) % 3 == 1
    table = {"t": times, "y": np.where(wild, ys / 4, ys), "se": np.where(wild, 1, 0.005)}
    model, data, _ = align_with_data(
        MODEL, pp.read_data(table, MODEL, errors={"y": "se"}), None, {}
    )
    best, *_ = surrogate._propose_for(pose(model, data, ("r", "eta")), seed=0)
    assert best == pytest.approx({"r": 1.7, "eta": 0.7}, 0.03)


def test_one_file_holds_it_and_bad_files_are_named(surrogate, tmp_path):
    path, bad = tmp_path / "s.ppjax", tmp_path / "bad"
    surrogate.save(path)
    loaded, content = pp.load_surrogate(path), path.read_bytes()
    assert (loaded.box, loaded.accuracy, loaded.model.values) == (
        BOX,
        surrogate.accuracy,
        MODEL.values,
    )
    np.testing.assert_array_equal(*(s.predict({"r": 1.5}).interval() for s in (loaded, surrogate)))
    flipped = content[:-2000] + bytes([content[-2000] ^ 1]) + content[-1999:]
    for damaged in (b"", content[:3], content[:900], content[:-30], flipped):
        bad.write_bytes(damaged)
        with pytest.raises(pp.InputError, match="truncated or damaged"):
            pp.load_surrogate(bad)
    bad.write_text("t,y\n")
    with pytest.raises(pp.InputError, match="not a ppjax surrogate"):
        pp.load_surrogate(bad)
    with zipfile.ZipFile(bad, "w") as archive:
        archive.writestr("surrogate.json", json.dumps({"kind": "ppjax surrogate", "format": 3}))
    with pytest.raises(pp.InputError, match="Upgrade ppjax"):
        pp.load_surrogate(bad)


def test_the_commands(command):
    pp.save_model(MODEL, "m.toml")
    box = ("--vary", "r=0.5:2", "--vary", "eta=0.6:1", "--width", 16, "--max-steps", 10)
    trained = command(
        "surrogate", "train", "m.toml", *box, "--out", "s", "--plot", "t.png", "--json"
    )
    assert trained.json["accuracy"]["median"] < 0.02 and "steps: " in trained.err
    query = ("surrogate", "predict", "s", "--out", "p.csv", "--plot", "p.png", "--set")
    assert command(*query, "r=1.2").code == 0
    table = np.genfromtxt("p.csv", names=True, delimiter=",")
    assert table.dtype.names == ("t", "y")
    np.testing.assert_allclose(table["y"], pp.solve(MODEL.with_values(r=1.2)).ys[:, 0], rtol=0.02)
    assert command(*query, "r=9").code == 2
    assert "extrapolation" in command(*query, "r=2.2", "--extrapolate").err


def test_failed_members_are_masked_and_counted_while_learning_sensitivities():
    model = pp.Model({"y": "-sqrt(k) * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.05)
    with pytest.warns(pp.PpjaxWarning, match="members failed"):
        surrogate = pp.train_surrogate(model, {"k": (-1, 3)}, sensitivities=0.1, **SMALL)
    assert surrogate.training.failed / surrogate.training.solved == pytest.approx(0.25, abs=0.02)
    assert surrogate.predict({"k": 2.25}).ys[-1, 0] == pytest.approx(np.exp(-1.5), rel=0.01)
    with pytest.warns(pp.PpjaxWarning, match="solver failed on values close by"):
        surrogate.predict({"k": -0.5})


def test_members_in_doubt_are_learnt_from_and_reported():
    model = pp.Model({"y": "k * y"}, {"y": 1.0}, {"k": 1.0}, end=1, step=0.05, method="l1")
    with pytest.warns(pp.PpjaxWarning) as caught:
        surrogate = pp.train_surrogate(model, {"k": (400, 500)}, width=4, max_steps=1)
    assert "in 100.0% of the members learnt from, the step is too long" in str(caught[0].message)
    assert not surrogate.training.failed


def test_the_training_step_lowers_for_cuda(lowered_for_cuda):
    random, simulator = np.random.default_rng(0), make_simulator(MODEL, make_box(BOX), None, None)
    pilot = Examples(random.random((20, 2)), np.zeros(20, int), random.random((20, 33)))
    codec = fit_codec(pilot.ys, simulator.shape, 8)
    state = training.start(initial_layers(2, (2, 8, 8, 8), random), codec, pilot, with_slopes=True)
    rates = np.ones(training.UPDATES_PER_STEP, np.float32)

    def step(state):
        return eqx.filter(
            training.step(state, simulator, codec, np.int64(0), rates, rates[0]), eqx.is_array
        )

    assert lowered_for_cuda(step, state) > 10


@pytest.mark.slow
def test_training_to_a_tolerance_ignores_a_coarse_step(tmp_path):
    model = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, end=1, step=0.5, method="adams")
    surrogate = pp.train_surrogate(
        model, {"k": (3, 4)}, rtol=1e-4, networks=2, width=16, max_steps=40
    )
    surrogate.save(tmp_path / "s")
    ys = pp.load_surrogate(tmp_path / "s").predict({"k": 3.5}).ys[:, 0]
    np.testing.assert_allclose(ys, np.exp(-3.5 * np.array([0, 0.5, 1])), atol=3e-3)
