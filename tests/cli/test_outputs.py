"""No command replaces a file that it reads or that is protected, and `~` means one place."""

import os
from pathlib import Path

import pytest

import ppjax as pp
from ppjax.files import write_figure
from ppjax.plots.style import panels

HERD = """
[states]
n = 1.0
[parameters]
k = 0.2
[equations]
n = "rain - k * n"
[inputs]
rain = { file = "rain.csv", time = "year" }
[time]
end = 1.0
step = 0.25
"""
SURROGATE = Path(__file__).parents[1] / "stored" / "surrogate-1"
# Each command with an output flag, and the suffix that the flag takes.
OUTPUTS = [
    ("solve herd.toml --out", ".csv"),
    ("solve herd.toml --out", ".nc"),
    ("solve herd.toml --plot", ".png"),
    ("sweep herd.toml --vary k=1,2 --out", ".csv"),
    ("sweep herd.toml --vary k=1,2 --plot", ".png"),
    ("sensitivity herd.toml --vary k=1:2 --plot", ".png"),
    ("stability herd.toml --plot", ".png"),
    ("hopf herd.toml --vary k=1:2 --out", ".csv"),
    ("hopf herd.toml --vary k=1:2 --plot", ".png"),
    ("fit herd.toml counts.csv --free k --out", ".toml"),
    ("fit herd.toml counts.csv --free k --plot", ".png"),
    ("surrogate train herd.toml --vary k=1:2 --out", ""),
    ("surrogate train herd.toml --vary k=1:2 --out new --plot", ".png"),
]


@pytest.fixture(autouse=True)
def files(command):
    Path("herd.toml").write_text(HERD)
    Path("rain.csv").write_text("year,rain\n0,1\n1,2\n")
    Path("counts.csv").write_text("t,n\n0,1\n0.5,1.5\n1,2\n")
    Path("net.csv").write_bytes(SURROGATE.read_bytes())


@pytest.fixture
def refused(command, monkeypatch):
    """The message of a command that must stop before it computes or changes anything."""

    def computed(*_, **__):
        pytest.fail("the command began to compute")

    for name in ("solve", "sensitivity", "stability", "hopf", "stability_map", "fit"):
        monkeypatch.setattr(pp, name, computed)
    monkeypatch.setattr(pp, "train_surrogate", computed)
    monkeypatch.setattr("ppjax.ensemble.task.Task.compute", computed)

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def run(line):
        before = contents()
        result = command(*line.split())
        assert result.code == 2 and contents() == before
        return result.err

    return run


@pytest.mark.parametrize(("line", "suffix"), OUTPUTS)
def test_no_output_replaces_an_input_or_a_read_only_file(refused, line, suffix):
    os.symlink("rain.csv", f"soft{suffix}")
    os.link("herd.toml", f"hard{suffix}")
    Path(f"kept{suffix}").touch(0o444)
    assert "would replace rain.csv" in refused(f"{line} soft{suffix}")
    assert "would replace herd.toml" in refused(f"{line} hard{suffix}")
    assert "is read-only" in refused(f"{line} kept{suffix}")


def test_data_and_surrogates_are_inputs_by_any_path(refused):
    os.symlink(".", "here")
    os.link("counts.csv", "counts.toml")
    os.link("net.csv", "net.png")
    Path("models").mkdir()
    Path("models/herd.toml").write_text(HERD.replace("rain.csv", "../rain.csv"))
    for line in (
        "solve herd.toml --out rain.csv",
        "solve models/herd.toml --out here/models/../rain.csv",
        "fit herd.toml counts.csv --free k --out counts.toml",
        "fit herd.toml counts.csv --free k --surrogate net.csv --plot net.png",
        "surrogate predict net.csv --set k=1.5 --out net.csv",
    ):
        assert "an input of this command" in refused(line)


def test_outputs_keep_clear_of_each_other_and_of_inputs_inside_them(refused):
    os.symlink("new.csv", "new.png")
    Path("s.zarr").mkdir()
    Path("s.zarr/herd.toml").write_text(HERD.replace("rain.csv", "../rain.csv"))
    for line in (
        "solve herd.toml --out new.csv --plot new.png",
        "surrogate train herd.toml --vary k=1:2 --out a.png --plot A.png",
        "sweep herd.toml --vary k=1,2 --out new.zarr --plot new.zarr/map.png",
    ):
        assert "a place of its own" in refused(line)
    assert "holds s.zarr/herd.toml" in refused("sweep s.zarr/herd.toml --vary k=1,2 --out s.zarr")


def test_protected_folders_and_special_files_are_refused(refused):
    Path("locked").mkdir(0o555)
    os.symlink("locked/a.csv", "link.csv")
    os.symlink("loop.csv", "loop.csv")
    os.mkfifo("pipe.csv")
    for file in ("s.zarr/zarr.json", "out/allee/series.png"):
        Path(file).parent.mkdir(parents=True)
        Path(file).touch(0o444)
    assert "read-only" in refused("solve herd.toml --out link.csv")
    assert "read-only" in refused("sweep herd.toml --vary k=1,2 --out s.zarr")
    assert "read-only" in refused("reproduce allee --out locked")
    assert "series.png: is read-only" in refused("reproduce allee")
    assert "pipe" in refused("solve herd.toml --out pipe.csv")
    assert "cannot be written" in refused("solve herd.toml --out loop.csv")


def test_clashing_columns_are_found_first(refused):
    Path("m.toml").write_text(HERD.replace("k = 0.2", "k = 0.2\nn_max = 1\nverdict = 1"))
    assert "called n_max" in refused("sweep m.toml --vary n_max=1:2 --samples 4 --out a.csv")
    assert "called n_min" in refused("sweep m.toml --vary k=1,2 --event n_min=n<1 --out a.csv")
    assert "called verdict" in refused("hopf m.toml --vary verdict=1:2 --out a.csv")


def test_a_name_that_netcdf_cannot_hold_is_found_first(refused):
    pp.save_model(pp.Model({"β": "-β"}, {"β": 1.0}, end=1, step=0.5), "m.toml")
    assert "not β" in refused("solve m.toml --out a.nc")


def test_python_keeps_a_read_only_file_and_a_private_files_mode():
    model = pp.load_model("herd.toml")
    Path("kept").touch(0o444)
    for write in (lambda path: pp.save_model(model, path), pp.load_surrogate("net.csv").save):
        with pytest.raises(pp.InputError, match="read-only"):
            write("kept")
    Path("private.toml").touch(0o600)
    pp.save_model(model, "private.toml")
    assert Path("private.toml").stat().st_mode & 0o777 == 0o600


def test_a_tilde_is_the_home_folder_everywhere(command, monkeypatch):
    home = Path("home").absolute()
    home.mkdir()
    monkeypatch.setenv("HOME", str(home))
    for name in ("rain.csv", "counts.csv", "net.csv"):
        os.rename(name, home / name)
    (home / "herd.toml").write_text(HERD.replace("rain.csv", "~/rain.csv"))
    model = pp.load_model("~/herd.toml")
    assert len(pp.read_data("~/counts.csv", model).times) == 3
    pp.save_model(model, "~/copy.toml")
    pp.load_surrogate("~/net.csv").save("~/net")
    write_figure("~/a.png", panels(1)[0])
    pp.sweep(model, {"k": [1, 2]}, out="~/x.zarr")
    line = ("sweep", "~/herd.toml", "--vary", "k=3,4", "--json")
    assert "holds a sweep with other" in command(*line, "--out=~/x.zarr").err
    assert "would replace" in command(*line, "--out=~/rain.csv").err
    assert command(*line, "--out=~/x.csv").code == 0
    assert {"copy.toml", "net", "a.png", "x.zarr", "x.csv"} < set(os.listdir(home))
    assert not Path("~").exists()

    assert command(*line, "--out=./~/x.zarr").code == 0
    assert Path("~/x.zarr").is_dir()
    assert pp.sweep(model, {"k": [3, 4]}, out="./~/x.zarr")["k"].values.tolist() == [3, 4]
