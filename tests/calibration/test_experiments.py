"""Several experiments in one fit, against linear regression."""

from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from scipy import stats

import ppjax as pp
from ppjax.calibration.solving import prediction

CASES = Path(__file__).parents[1] / "cases/data"
LINE = pp.Model({"y": "a + b * T"}, {"y": 1.0}, {"a": 1.0, "b": 0.5, "T": 0.0}, step=0.25)
# Each has its own start, end and times. Labels are text, whatever they look like.
TANKS = {"cold": (5, 0, 4, 9), "$warm$": (15, 2, 3.1, 6), "../[hot]": (30, 1, 9, 12)}
TABLE = pandas.concat(
    pandas.DataFrame({"tank": label, "heat": heat, "t": np.linspace(*times)})
    for label, (heat, *times) in TANKS.items()
).reset_index(drop=True)
STARTS = TABLE.groupby("tank")["t"].transform("min")
OWN = np.column_stack([TABLE["tank"] == label for label in TANKS])
DESIGN = np.column_stack([TABLE["t"] - STARTS, (TABLE["t"] - STARTS) * TABLE["heat"], OWN])
TABLE["y"] = DESIGN @ [2, 0.1, 3, 5, 8] + np.random.default_rng(0).normal(0, 0.3, len(TABLE))


def tanks(table=TABLE):
    return pp.read_data(table, LINE, group="tank", conditions={"T": "heat"})


@pytest.fixture(scope="module")
def fit():
    return pp.fit(LINE, tanks(), "a,b", separate="y")


def test_shared_and_separate_names_and_a_condition_equal_regression(fit):
    wanted, (squares,), *_ = np.linalg.lstsq(DESIGN, TABLE["y"])
    errors = np.sqrt(np.diag(squares / 22 * np.linalg.inv(DESIGN.T @ DESIGN)))
    assert list(fit.estimates) == ["a", "b", "y[cold]", "y[$warm$]", "y[../[hot]]"]
    np.testing.assert_allclose(list(fit.estimates.values()), wanted, rtol=1e-5)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors, rtol=1e-5)
    likelihood = stats.norm.logpdf(TABLE["y"], DESIGN @ wanted, (squares / 27) ** 0.5).sum()
    assert fit.aic == pytest.approx(12 - 2 * likelihood)
    ends = wanted[:, None] + stats.t.ppf([0.025, 0.975], 22) * errors[:, None]
    np.testing.assert_allclose([p.interval for p in fit.profile().values()], ends, rtol=2e-3)
    np.testing.assert_allclose(list(fit.bootstrap(200).standard_errors.values()), errors, rtol=0.2)
    assert fit.converged and not fit.cautions and max(map(abs, fit.step_bias.values())) < 1e-9

    curve = fit.curves("$warm$").sel(state="y")
    line = wanted[3] + (wanted[0] + 15 * wanted[1]) * (curve["t"] - 2)
    np.testing.assert_allclose(curve["fit"], line, rtol=1e-5)
    np.testing.assert_allclose([curve["lower"][0], curve["upper"][0]], ends[3], rtol=1e-5)
    assert curve["t"][[0, -1]].values.tolist() == [2, 3.1]
    own = fit.models["$warm$"].values
    assert (own["T"], own["y"]) == (15, fit.estimates["y[$warm$]"])


def test_the_experiments_are_members_of_one_batch(fit, monkeypatch):
    calls, compiled = [], prediction._program
    monkeypatch.setattr(
        prediction, "_program", lambda *x, **k: calls.append(x) or compiled(*x, **k)
    )
    prediction.predict_one(fit._optimum.problem, fit._optimum.point)
    ((members, _, _),) = calls
    assert set(members.conditions.ravel()) == {5, 15, 30}


def test_the_density_of_several_experiments():
    density = pp.log_density(LINE, tanks(), "a,b", lambda _: 0, separate="y")
    values = dict(zip(density.initial, (2.0, 0.1, 3.0, 5.0, 8.0, 0.3), strict=True))
    wanted = stats.norm.logpdf(TABLE["y"], DESIGN @ [2, 0.1, 3, 5, 8], 0.3).sum()
    assert jax.jit(density.log_likelihood)(values) == pytest.approx(wanted)


def test_a_model_that_reads_the_clock_keeps_each_start():
    model = pp.Model({"y": "a * t"}, {"y": 1.0}, {"a": 1.0}, step=0.25)
    table = {"run": list("aaabbb"), "t": np.array([0, 1, 2, 5, 6, 7.0])}
    table["y"] = 1 + 0.15 * (table["t"] ** 2 - np.repeat([0, 25], 3))
    data = pp.read_data(table, model, group="run")
    with pytest.warns(pp.PpjaxWarning, match="from 0 to 5, but with the same initial values"):
        fit = pp.fit(model, data, "a", starts=1, check=False)
    assert fit.estimates["a"] == pytest.approx(0.3) and fit.residual_sum_of_squares < 1e-12


def test_the_command_with_a_bound_on_one_group_and_a_file_for_each(command):
    pp.save_model(LINE, "m.toml")
    TABLE.to_csv("d.csv", index=False)
    flags = "--free a,b --separate y --group tank --condition T=heat --bound y[cold]=4: --json"
    result = command("fit", "m.toml", "d.csv", *flags.split(), "--out", "f.toml", "--plot", "f.png")
    estimates = result.json["estimates"]
    assert estimates["y[cold]"] == 4 and "y[cold] sits on its bound" in result.err
    assert [each["start"] for each in result.json["data"]["experiments"]] == [0, 2, 1]
    written = {path.name for path in Path().glob("f*.toml")}
    assert written == {"f-cold.toml", "f-_warm_.toml", "f-.._hot_.toml"}
    assert pp.load_model("f-.._hot_.toml").values["y"] == estimates["y[../[hot]]"]


def test_two_treatments_with_a_capacity_each(command):
    files = CASES / "logistic.toml", CASES / "stacked.csv"
    flags = "--free r,K --group treatment --separate K --no-check --json"
    result = command("fit", *files, *flags.split())
    wanted = {"r": 0.8, "K[low]": 150, "K[high]": 250}
    assert result.json["estimates"] == pytest.approx(wanted, rel=0.01)


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        (range(16), {}, r"'../\[hot\]' of 'tank' has too few rows: 1 .*row 16.*--where 'tank!="),
        (range(27), {"end": 1.5}, r"'\$warm\$' of 'tank' has too few rows: 0"),
        (range(27), {"separate": "T"}, "T is a known condition"),
        (range(27), {"separate": "yy"}, "separate: .*Did you mean 'y'"),
        (range(27), {"separate": "y", "bounds": {"y[cool]": (0, 1)}}, r"Did you mean 'y\[cold\]'"),
    ],
)
def test_refusals(rows, settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.fit(LINE, tanks(TABLE.iloc[rows]), "a", **settings)


def test_separate_names_need_groups():
    with pytest.raises(pp.InputError, match="--group COLUMN"):
        pp.fit(LINE, {"t": [0, 1, 2], "y": [1, 2, 3]}, "a", separate="y")
