import csv
import dataclasses
from pathlib import Path

import numpy as np
import pytest

import ppjax as pp
from ppjax.plots.portrait import plot_portrait

PREDATION = """
[states]
prey = 0.5
predator = 0.4
[parameters]
K = 3.0
[equations]
prey = "prey * (1 - prey / K) - prey * predator / (1 + prey)"
predator = "prey * predator / (1 + prey) - 0.3 * predator"
[time]
end = 100.0
step = 0.1
"""


@pytest.fixture
def predation(tmp_path, monkeypatch):
    # By the same name as in a command, so that both share a program.
    monkeypatch.chdir(tmp_path)
    Path("predation.toml").write_text(PREDATION)
    return pp.load_model("predation.toml")


def test_equilibria_and_nullclines_lie_where_the_equations_put_them(predation):
    found = pp.portrait(predation, {"K": [1.2, 3]}, ["predator", "prey"])
    assert found.paths["t"][0] == 50 and found.runs["t"][0] == 0
    axes = plot_portrait(found, draw="portrait").axes[0]
    np.testing.assert_array_equal(axes.lines[1].get_xydata(), found.paths[1])
    marks = {
        tuple(line.get_xydata()[0].round(4)): line.get_markerfacecolor() for line in axes.lines[2:]
    }
    # The equilibrium with both species loses its stability at K = 13/7.
    both = [(round(10 / 7 * (1 - 3 / 7 / K), 4), round(3 / 7, 4)) for K in (1.2, 3)]
    assert [marks[point] == "white" for point in both] == [False, True]
    of_predator, *of_prey = (each.get_paths()[0].vertices.T for each in axes.collections)
    assert min(line.shape[1] for line in (of_predator, *of_prey)) > 50
    np.testing.assert_allclose(of_predator[1], 3 / 7, atol=1e-3)
    for (predator, prey), K in zip(of_prey, (1.2, 3), strict=True):
        np.testing.assert_allclose(predator, (1 + prey) * (1 - prey / K), atol=5e-3)


def test_the_command_marks_a_case_that_failed(predation, command):
    arguments = ("portrait", "predation.toml", "--vary=K=3,-0.1", "--no-check")
    result = command(*arguments, "--out=p.csv", "--plot=p.png", "--json")
    assert [case["status"] for case in result.json["cases"]] == [0, 1]
    rows = list(csv.DictReader(Path("p.csv").read_text().splitlines()))
    assert list(rows[0]) == ["K", "t", "prey", "predator", "status"] and len(rows) == 2 * 501
    assert max(float(row["prey"]) for row in rows[:501]) == result.json["cases"][0]["max"]["prey"]
    assert "failed" in command(*arguments).out


def test_an_equilibrium_that_only_some_cases_hold_is_half_filled(predation):
    found = pp.portrait(predation, {"K": [1.2, 3]})
    stable = found.equilibria[0][-1]
    both = ((stable,), (dataclasses.replace(stable, stable=False),))
    axes = plot_portrait(dataclasses.replace(found, equilibria=both), draw="portrait").axes[0]
    assert [mark.get_fillstyle() for mark in axes.lines[2:]] == ["left"]


def test_three_states_are_drawn_in_space(predation):
    flat = pp.portrait(predation, {"K": [1.2, 3]})
    runs = flat.runs.reindex(state=["prey", "predator", "top"], fill_value=0.5)
    found = dataclasses.replace(
        flat,
        states=("prey", "predator", "top"),
        runs=runs,
        paths=runs["trajectory"],
        equilibria=((), ()),
        limits=flat.limits | {"top": (0, 1)},
        rates=None,
    )
    solid, *series = plot_portrait(found).axes
    np.testing.assert_array_equal(solid.lines[1].get_data_3d(), found.paths[1].T)
    assert [axes.get_ylabel() for axes in series] == list(found.states)


@pytest.mark.parametrize(
    ("flag", "words"),
    [
        ("--states=hare,hare", "different states"),
        ("--states=hare,fox", "unknown state"),
        ("--vary=a=1:2:29", "29 cases"),
        ("--draw=serie", "Did you mean 'series'"),
    ],
)
def test_bad_requests(command, flag, words):
    result = command("portrait", "lotka-volterra", flag)
    assert result.code == 2 and words in result.err
