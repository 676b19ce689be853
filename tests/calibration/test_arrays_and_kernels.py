"""Fits of vectors and matrices, of other kernels, and of other kinds of past."""

import math

import numpy as np
import pytest

import ppjax as pp
from ppjax.calibration.filtering import posing
from ppjax.calibration.solving.cohorts import form_cohorts
from ppjax.calibration.solving.problem import align_with_data, pose
from ppjax.calibration.unknowns.names import choose_names
from ppjax.files import write_csv

INF = math.inf
A = np.array([[-1.0, -0.6, 0.0], [0.5, -0.4, -0.5], [0.0, 0.6, -0.3]])
CHAIN = pp.Model(
    {"x": "x * (r + A @ x)"},
    {"x": [0.2, 1.5, 0.1]},
    {"r": [1.2, 0.1, -0.1], "A": A},
    terms={"growth": "r * x"},
    step=0.1,
)
TIMES = np.arange(0, 12.1, 0.25)
FLAT = {"t": TIMES, "n": np.ones(len(TIMES)), "x[0]": np.ones(len(TIMES))}


def posed(model, free, data=FLAT, bounds=None, separate=None, **more):
    names, apart = choose_names(model, free, separate)
    return pose(
        *align_with_data(model, data, None, {})[:2], names, separate=apart, bounds=bounds, **more
    )


def ranges(problem):
    unknowns = problem.unknowns
    return unknowns.named(np.transpose([unknowns.lower, unknowns.upper]))


def simulated(model, noise=1e-4, times=TIMES):
    ys = np.asarray(pp.solve(model, end=times[-1], times=times).ys)
    ys = ys + noise * np.random.default_rng(1).normal(size=ys.shape)
    return {"t": times, **dict(zip(model.states, ys.T, strict=True))}


def logistic(rate="n * (1 - n)", operator=None, **parameters):
    return pp.Model({"n": rate}, {"n": 0.1}, parameters, operator=operator, step=0.05)


def test_an_array_with_a_zero_or_both_signs_may_change_sign():
    model = CHAIN.with_values(r=[1, 2, 3], x=[1, 0, 1])
    found = ranges(posed(model, "A, r [1] x", bounds={"A": (-5, 5), "A[2, 0]": (0, None)}))
    assert list(found)[8:] == ["A[2,2]", "r[1]", "x[0]", "x[1]", "x[2]"]
    assert (found["A[0,2]"], found["A[2,0]"]) == ([-5, 5], [0, INF])
    assert found["r[1]"] == found["x[1]"] == [0, INF]
    assert ranges(posed(CHAIN, "A[1,0],A[0,2],r[0]")) == dict.fromkeys(
        ("A[1,0]", "A[0,2]", "r[0]"), [-INF, INF]
    )


def test_each_element_of_a_vector_of_orders_has_its_own_range():
    given = {"r": CHAIN.values["r"], "A": A, "eta": [0.9, 0.8, 0.7]}
    model = CHAIN.with_settings(parameters=given, operator=pp.Operator("caputo", "eta"))
    assert list(ranges(posed(model, "eta")).values()) == [[0.01, 1.99]] * 3


def test_groups_whose_labels_look_like_places():
    table = {"t": np.tile(TIMES, 2), "x[0]": np.ones(98), "tank": np.repeat(["1", "warm"], 49)}
    data = pp.read_data(table, CHAIN, group="tank")
    bounds = {"r[1]": (0, 1), "r[warm]": (-2, 2), "r[2][1]": (-3, 3)}
    assert ranges(posed(CHAIN, (), data, bounds, separate="r")) == {
        "r[0][1]": [-INF, INF],
        "r[0][warm]": [-2, 2],
        "r[1][1]": [0, 1],
        "r[1][warm]": [0, 1],
        "r[2][1]": [-3, 3],
        "r[2][warm]": [-2, 2],
    }


def test_columns_are_matched_to_elements():
    table = {"t": [0, 1], "x[0] (mg)": [1, 2], "x.1.": [3, 4], "fox": [5, 6], "growth[2]": [7, 8]}
    data = pp.read_data(table, CHAIN, columns={"x[ 2 ]": "fox"})
    assert dict(zip(data.states[:4], data.values, strict=False)) == {
        "x[0]": 1,
        "x[1]": 3,
        "x[2]": 5,
        "growth[2]": 7,
    }
    with pytest.raises(pp.InputError, match="Number them from 0"):
        pp.read_data({"t": [0, 1], **{f"x[{k}]": [1, 2] for k in (1, 2, 3)}}, CHAIN)
    with pytest.raises(pp.InputError, match="x is a vector"):
        pp.read_data(table, CHAIN, columns={"x": "fox"})


@pytest.mark.parametrize(
    ("free", "message"),
    [("A,A[0,1]", "twice"), ("A[3,0]", r"no A\[3,0\]"), ("B", "to 500 numbers to fit, not 900")],
)
def test_names_that_cannot_be_freed(free, message):
    given = {"r": CHAIN.values["r"], "A": A, "B": np.ones((30, 30))}
    with pytest.raises(pp.InputError, match=message):
        pp.fit(CHAIN.with_settings(parameters=given), FLAT, free)


def test_a_vectors_noise_keeps_a_scale_for_each_element():
    source = CHAIN.with_settings(process_noise={"x": "0.1 * x"}, end=12)
    problem = posing.with_process_noise(posed(CHAIN, "r[0]"), source, separate=True)
    model = posing.write_noise(problem, np.array([1.2, 2, 3, 4, 0.1]), adds_noise=False)
    factors = posing._factors(model, {})
    assert list(factors.values()) == pytest.approx([0.2, 0.3, 0.4])


def test_a_matrix_is_recovered_by_the_command(command):
    pp.save_model(CHAIN.with_values(A=-np.eye(3) / 2), "m.toml")
    data = simulated(CHAIN)
    data["hare"] = data.pop("x[0]")
    write_csv("d.csv", data)
    flags = ("--column", "x[0]=hare", "--bound", "A[0, 0]=:0", "--starts", 2, "--no-check")
    report = command("fit", "m.toml", "d.csv", "--free", "A", *flags, "--out", "f.toml", "--json")
    assert report.json["estimates"]["A[1,0]"] == pytest.approx(0.5, abs=5e-3)
    np.testing.assert_allclose(pp.load_model("f.toml").values["A"], A, atol=5e-3)


@pytest.mark.slow
def test_elements_are_profiled_drawn_and_filtered(tmp_path):
    from ppjax.plots.fit import plot_fit

    data = simulated(CHAIN, 0.01)
    data["growth[0]"] = 1.2 * data.pop("x[0]")
    fit = pp.fit(CHAIN.with_values(r=[1, 0.2, 0]), data, "r", starts=1)
    profiles = fit.profile("r")
    for name, profile in profiles.items():
        width = np.ptp(fit.intervals[name])
        assert profile.interval == pytest.approx(fit.intervals[name], abs=min(2e-4, width / 20))
    assert len(plot_fit(fit, profiles=profiles).axes) == 9
    noisy = pp.fit(CHAIN.with_values(r=[1, 0.1, -0.1]), data, "r[0]", starts=1, process_noise=True)
    assert noisy.estimates["r[0]"] == pytest.approx(1.2, abs=0.02)
    pp.save_model(noisy.model, tmp_path / "m.toml")
    loaded = pp.load_model(tmp_path / "m.toml")
    assert loaded.states == CHAIN.states and loaded.values["r"][0] == noisy.estimates["r[0]"]


@pytest.mark.slow
def test_a_matrix_of_fifteen_species_is_recovered():
    random = np.random.default_rng(0)
    true = 0.15 * random.normal(size=(15, 15)) - np.eye(15)
    starts = random.uniform(0, 1, (16, 15))
    model = pp.Model({"x": "A @ x"}, {"x": starts[0]}, {"A": true}, step=0.1, method="rk4")
    runs = [simulated(model.with_values(x=x), 1e-6, TIMES[:5]) for x in starts]
    table = {key: np.concatenate([run[key] for run in runs]) for key in runs[0]}
    table |= {f"start {k}": starts[:, k].repeat(5) for k in range(15)}
    known = {state: f"start {k}" for k, state in enumerate(model.states)}
    data = pp.read_data(table, model, conditions=known)
    fit = pp.fit(model.with_values(A=-np.eye(15)), data, "A", starts=1, check=False)
    np.testing.assert_allclose(fit.model.values["A"], true, atol=2e-3)


TERMS = [{"order": 0.9}, {"order": "low", "weight": "w"}]
KINDS = {
    "tempering": logistic(
        operator=pp.Operator("caputo", "eta", tempering="fade"), eta=0.6, fade=0.3
    ),
    "several orders": logistic(operator=pp.Operator("caputo", terms=TERMS), low=0.3, w=0.7),
    "an average": logistic("n * (1 - past(n, mean, shape))", mean=1.5, shape=2.5),
    "delays": logistic("n * (1 - n(t - 0.5 - c * n))", c=0.6),
}


def test_the_new_numbers_keep_to_their_ranges():
    tempered = posed(KINDS["tempering"].with_values(fade=0), "fade,eta", bounds={"fade": (-1, 5)})
    assert ranges(tempered) == {"fade": [0, 5], "eta": [0.01, 1]}
    terms = posed(KINDS["several orders"], "low,w", bounds={"w": (None, None)})
    assert ranges(terms) == {"low": [0, 2], "w": [0, INF]}
    for bounds, most in ((None, 25), ({"shape": (None, 200)}, 200), ({"shape": (0, None)}, 1000)):
        average = posed(KINDS["an average"], "mean,shape", bounds=bounds)
        assert ranges(average) == {"mean": [0, INF], "shape": [0.5, most]}
        assert (average.plan.largest_shape, average.plan.longest_delay) == (most, None)
    varying = posed(KINDS["delays"], "c,n")
    assert ranges(varying) == {"c": [0, INF], "n": [0, INF]}
    assert varying.plan.longest_delay >= 12
    assert posed(KINDS["delays"], "c", max_delay=3).plan.longest_delay == 3
    seasonal = logistic("n * (1 - n(t - 1 - c * sin(t)))", c=0.5)
    assert ranges(posed(seasonal, "c", bounds={"c": (None, None)}))["c"] == pytest.approx(
        [-1, 1], 0.01
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_refuses_what_it_cannot_follow(kind):
    with pytest.raises(pp.InputError, match=f"cannot be estimated in a model with {kind}"):
        pp.fit(KINDS[kind], FLAT, "n", process_noise=True)


def test_memory_needs_one_order_and_nothing_that_vanishes_at_order_one():
    with pytest.raises(pp.InputError, match="no one order"):
        pp.fit(KINDS["several orders"], FLAT, "w", memory=True)
    with pytest.raises(pp.InputError, match="tempering fade has no effect"):
        pp.fit(KINDS["tempering"], FLAT, "fade", memory=True)


@pytest.mark.parametrize(("lag", "count"), [("t / 2", 2), ("t - 1 - sin(t)", 2), ("t - n", 1)])
def test_only_a_delay_that_ignores_the_clock_lets_experiments_share_a_start(lag, count):
    model = logistic(f"r * n * (1 - n({lag}))", r=1)
    table = {"t": np.append(TIMES, TIMES + 1), "n": np.ones(98), "jar": np.repeat(["a", "b"], 49)}
    assert (
        len(form_cohorts(posed(model, "r", pp.read_data(table, model, group="jar")), 64)) == count
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "starts"),
    [
        ("tempering", {"fade": 0, "eta": 0.8}),
        ("several orders", {"w": 0.2}),
        ("an average", {"mean": 1, "shape": 6}),
        ("delays", {"c": 0.2}),
    ],
)
def test_the_command_recovers_the_new_numbers(command, kind, starts):
    true = KINDS[kind]
    pp.save_model(true.with_values(**starts), "m.toml")
    write_csv("d.csv", simulated(true))
    result = command("fit", "m.toml", "d.csv", "--free", ",".join(starts), "--starts", 4, "--json")
    assert result.code == 0, result.err
    wanted = {name: true.values[name] for name in starts}
    assert result.json["estimates"] == pytest.approx(wanted, rel=0.01)


@pytest.mark.slow
def test_experiments_that_start_apart_share_an_average_and_a_delay():
    true = logistic("n * (1 - past(n, 1, shape) / 2 - n(t - c * n) / 2)", shape=3, c=0.8)
    first = simulated(true)
    second = simulated(true.with_settings(start=3), times=TIMES[:30] + 3)
    table = {key: np.append(first[key], second[key]) for key in first}
    data = pp.read_data(table | {"jar": np.repeat(["a", "b"], (49, 30))}, true, group="jar")
    with pytest.warns(pp.PpjaxWarning, match="same initial values"):
        fit = pp.fit(true.with_values(shape=2, c=0.5), data, "shape,c", starts=1, check=False)
    assert fit.estimates == pytest.approx({"shape": 3, "c": 0.8}, rel=0.02)


@pytest.mark.slow
def test_memory_is_judged_under_a_known_tempering():
    model = KINDS["tempering"]
    with pytest.warns(pp.PpjaxWarning, match="cannot be allowed for with tempering"):
        fit = pp.fit(
            model.with_values(eta=0.8), simulated(model), "n", memory=True, starts=1, check=False
        )
    assert fit.memory.helps and fit.memory.order == pytest.approx(0.6, abs=0.01)
