"""Communities with more equilibria, or more species, than can be followed or shown."""

from pathlib import Path

import numpy as np
import pytest
import xarray
from scipy.optimize import nnls

import ppjax as pp
from ppjax.analysis.branches import survey
from ppjax.plots.stability import plot_stability
from ppjax.plots.trajectory import plot_trajectory

MODELS = Path(__file__).parent / "models"


@pytest.fixture
def few_unstable_branches(monkeypatch):
    monkeypatch.setattr(survey, "_OTHERS_IN_A_CROWD", 1)


def test_a_hopf_point_among_192_branches(few_unstable_branches):
    found = pp.hopf(pp.load_model(MODELS / "eight-states.toml"), "K", 1, 3)
    assert [(p.kind, p.value) for p in found.points] == [("hopf", pytest.approx(13 / 7, abs=1e-8))]
    assert 1 in found.branches[0].verdicts and not found.complete


def test_every_invasion_and_loss_among_twelve_competitors(few_unstable_branches, monkeypatch):
    # Seeds at the ends alone: the two communities between must be reached by handing over.
    monkeypatch.setattr(survey, "_SEEDS", survey._SEEDS[-2:])
    monkeypatch.setattr(survey, "MOST_OTHER_BRANCHES", 8)
    found = pp.hopf(pp.load_model(MODELS / "twelve-competitors.toml"), "s", 0.5, 2)
    # From the linear equations of each of the 4,096 communities.
    wanted = [0.6993086951, 0.8688631167, 1.8757546297]
    assert [point.value for point in found.points] == pytest.approx(wanted, abs=1e-8)
    assert sum(1 in branch.verdicts for branch in found.branches) == 4


def test_the_stable_community_of_16_competitors_is_found():
    random = np.random.default_rng(0)
    overlap = random.uniform(0.15, 0.3, (16, 16))
    overlap = overlap + overlap.T + 0.6 * np.eye(16)
    growth = random.uniform(0.8, 1.2, 16)
    model = pp.Model(
        {
            f"x{i}": f"x{i} * ({growth[i]}"
            + "".join(f" - {a} * x{j}" for j, a in enumerate(row))
            + ")"
            for i, row in enumerate(overlap)
        },
        {f"x{i}": 1 for i in range(16)},
    )
    (stable,) = [e for e in pp.stability(model, starts=16).equilibria if e.stable]
    # Symmetric competition minimises a quadratic form over the non-negative densities.
    lower = np.linalg.cholesky(overlap)
    wanted = nnls(lower.T, np.linalg.solve(lower, growth))[0]
    assert 3 < np.count_nonzero(wanted) < 13
    np.testing.assert_allclose(list(stable.state.values()), wanted, atol=1e-9)


def test_no_change_is_claimed_only_after_a_complete_search(command, monkeypatch):
    arguments = ("hopf", MODELS / "budworm.toml", "--vary", "K=2:3")
    assert "No change of stability" in command(*arguments).out
    monkeypatch.setattr(survey, "MOST_OTHER_BRANCHES", 0)
    monkeypatch.setattr(survey, "_OTHERS_IN_A_CROWD", 0)
    result = command(*arguments)
    assert "No change" not in result.out and "left out" in result.out and "warning" in result.err
    assert command(*arguments, "--json").json["complete"] is False


def test_a_search_that_skips_a_continuum_is_incomplete():
    model = pp.Model({"s": "i - b * s * i", "i": "b * s * i - i"}, {"s": 1, "i": 1}, {"b": 1})
    found = pp.hopf(model, "b", 1, 2)
    assert not found.complete and "continuum" in " ".join(found.notes)


def test_the_table_and_the_figure_start_with_the_stable_equilibrium(command):
    path = MODELS / "eight-states.toml"
    text = command("stability", path, "--set", "K=0.3", "--starts", 64).out
    assert " ".join(text.splitlines()[1].split()[:10]) == "1 0.3 0 1 1.1 1.2 1.3 1.4 1.5 stable"
    assert "64 of 128 equilibria are left out (64 unstable)" in text

    # Four species with Allee thresholds: the only stable equilibrium is the emptiest.
    rates = {f"c{k}": f"c{k} * (c{k} - 1)" for k in range(4)}
    figure = plot_stability(pp.stability(pp.Model(rates, dict.fromkeys(rates, 1)), starts=64))
    assert figure.axes[0].get_title() == "(0, 0, 0, 0)\nstable"
    assert "4 of 16 equilibria are not shown (4 unstable)" in figure.get_suptitle()


def run_of(count, **space):
    shape = (3, *map(len, space.values()))
    fields = {f"n{k}": (("t", *space), np.full(shape, k + 1.0)) for k in range(count)}
    return xarray.Dataset(fields, {"t": [0.0, 1, 2], **space})


def test_a_time_series_draws_every_species_and_tells_them_apart():
    lines = plot_trajectory(run_of(20)).axes[0].lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 20
    figure = plot_trajectory(run_of(40))
    assert len(figure.axes[0].lines) == 40 and "legend does not name" in figure.get_suptitle()


def test_fields_name_the_species_that_they_leave_out():
    figure = plot_trajectory(run_of(26, x=[0.0, 1]))
    assert "2 of 26 states are not shown: n24, n25." in figure.get_suptitle()
