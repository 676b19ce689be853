"""A member whose step is known to be too long keeps its numbers, and is told of once."""

from pathlib import Path

import numpy as np
import pytest

import ppjax as pp

# The implicit method damps the growth away from n = 0.3 at the large rate, and not at the small.
ALLEE = Path(__file__).parents[1] / "cases" / "fast-allee.toml"
MODEL = pp.load_model(ALLEE).with_settings(end=20)
FAST = float(MODEL.values["r"])
DOUBT = pp.Status.DAMPED_GROWTH
RATES = f"--vary=r=1,{FAST}"


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(
    "arguments",
    [
        ("solve",),
        ("solve", "--check"),
        ("sweep", RATES),
        ("sweep", f"--vary=r={FAST}", "--check"),
        ("sensitivity", f"--vary=r={FAST}:{1.01 * FAST}", "--samples=16"),
        ("hopf", f"--vary=r=1:{FAST}:2", "--plot=h.png"),
        ("orbits", RATES),
        ("portrait", RATES),
        ("basins", f"--vary=n={MODEL.values['n']}"),
    ],
    ids=" ".join,
)
def test_a_command_tells_of_a_doubt_once(arguments, command):
    name, *rest = arguments
    result = command(name, ALLEE, "--end=20", *rest)
    assert result.err.count(DOUBT.message) == 1
    assert result.code == 0
    assert name not in ("portrait", "basins", "sweep") or "doubt" in result.out


def test_a_doubtful_member_has_not_failed(command):
    summary = command("sweep", ALLEE, "--end=20", RATES, "--json").json
    assert (summary["members"], summary["failed"], summary["doubtful"]) == (2, 0, 1)


def test_a_figure_tells_of_its_doubtful_runs(command):
    command("orbits", ALLEE, "--end=20", RATES, "--plot=o.svg", "--no-check")
    assert "too long for 1 of these runs" in Path("o.svg").read_text()


def test_a_finished_store_tells_of_its_doubts_again(tmp_path):
    for _ in range(2):
        with pytest.warns(pp.PpjaxWarning, match="in 1 members, the step is too long") as caught:
            result = pp.sweep(MODEL, {"r": [1, FAST]}, out=tmp_path / "s.zarr")
        assert len(caught) == 1 and result["status"].values.tolist() == [0, DOUBT]


def test_an_attractor_counts_its_doubtful_starts():
    with pytest.warns(pp.PpjaxWarning, match="too long for a growing mode"):
        found = pp.basins(MODEL, {"n": [float(MODEL.values["n"]), 1.0]})
    assert [each.doubtful for each in found.attractors] == [1, 0]
    np.testing.assert_allclose([each.state["n"] for each in found.attractors], [0.3, 1])
