import numpy as np
import pytest
import xarray

from ppjax.files import write_figure
from ppjax.plots.sweep import plot_sweep


@pytest.fixture
def result():
    """Of a = 1, 2, 3 and b = 10, 20 in two replicates, of which one member failed."""
    members = ("a", "b", "replicate")
    base = np.arange(12.0).reshape(3, 2, 2)
    status = np.zeros(base.shape, np.int8)
    status[2, 1, 1] = 1
    by_state = np.stack([base, 2 * base], -1)
    variables = {
        "min": ((*members, "state"), by_state),
        "max": ((*members, "state"), 3 * by_state),
        "status": (members, status),
        "rare": (members, np.where(base < 2, np.inf, base)),
        "risk": (members[:2], base[..., 0] / 10),
        "pair": ((*members, "pair_0"), by_state - 4),
    }
    coordinates = {"a": [1.0, 2, 3], "b": [10.0, 20], "replicate": [0, 1], "state": ["n", "p"]}
    return xarray.Dataset(variables, coordinates, {"start": 0, "transient": 5})


def mapped(figure, panel=0):
    return figure.axes[panel].collections[0].get_array().filled(np.nan)


def test_a_map_averages_the_replicates_that_succeeded(result):
    np.testing.assert_allclose(mapped(plot_sweep(result), 1), [[2, 18, 34], [10, 26, 40]])
    np.testing.assert_allclose(mapped(plot_sweep(result, show="min"))[0], [0.5, 4.5, 8.5])


def test_members_in_doubt_are_drawn_and_counted_in_the_title(result):
    result["status"][0, 0] = [11, 12]
    figure = plot_sweep(result)
    assert "2 members are in doubt" in figure.get_suptitle() and mapped(figure, 1)[0, 0] == 2


def test_summaries_without_states(result, tmp_path):
    np.testing.assert_allclose(mapped(plot_sweep(result, show="risk")), result["risk"].T)
    assert [a.get_title() for a in plot_sweep(result, show="pair").axes[:2]] == ["pair_0", "pair_1"]
    figure = plot_sweep(result, show="rare")
    keys = [text.get_text() for text in figure.legends[0].texts]
    assert keys == ["failed (1 members)", "infinite, or never"]
    write_figure(tmp_path / "rare.png", figure)


def test_along_one_name_each_replicate_is_a_dot(result):
    dots = plot_sweep(result.isel(b=[0]), show="amplitude").axes[0].lines[0].get_xydata()
    np.testing.assert_allclose(dots, [[1, 0], [1, 2], [2, 8], [2, 10], [3, 16], [3, 18]])
    extremes = plot_sweep(result.isel(b=[0], replicate=0, drop=True)).axes[0].lines
    assert {line.get_label(): line.get_ydata()[-1] for line in extremes} == {"max": 24, "min": 8}


def test_an_unknown_summary_is_refused_before_computing(command):
    sweep = ("sweep", "lotka-volterra", "--vary=a=1,2", "--event=rare=hare<1")
    result = command(*sweep, "--plot=a.png", "--show=rear")
    assert result.code == 2 and "Did you mean 'rare'?" in result.err and "members" not in result.err
    assert "needs --plot" in command(*sweep, "--show=rare").err
