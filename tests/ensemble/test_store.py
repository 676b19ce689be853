import errno
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import ppjax as pp
from ppjax.ensemble.store import block_shape
from ppjax.ensemble.task import Task

MODEL = pp.Model({"y": "-k * y + q * y^2"}, {"y": 1.0}, {"k": 1.0, "q": 0.0}, end=2, step=0.005)
VARY = {"k": np.linspace(0.5, 1, 23), "q": np.linspace(-1, 2, 61)}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same(path, wanted):
    stored = xarray.open_zarr(path).load()
    assert stored["state"].values.tolist() == wanted["state"].values.tolist()
    xarray.testing.assert_equal(stored.drop_vars("state"), wanted.drop_vars("state"))


@pytest.mark.parametrize(
    ("vary", "settings"), [(VARY, {}), ({"k": (0, 1), "q": (0, 2)}, {"samples": 500, "every": 50})]
)
def test_plain_xarray_reads_a_store_with_its_model_and_settings(tmp_path, vary, settings):
    path = tmp_path / "deep" / "run.zarr"
    result = pp.sweep(MODEL, vary, out=path, **settings)
    assert_same(path, pp.sweep(MODEL, vary, **settings))
    assert (result["status"] == 1).any()
    assert (result.attrs["ppjax_sweep_format"], result.attrs["method"]) == (1, "rk4")
    (tmp_path / "model.toml").write_text(result.attrs["model"])
    assert pp.load_model(tmp_path / "model.toml").values == MODEL.values


@pytest.mark.parametrize("survivors", [2, 14, 15, 17, 20])
def test_a_full_disk_at_any_write_loses_nothing_finished(tmp_path, monkeypatch, survivors):
    path, wanted = tmp_path / "run.zarr", pp.sweep(MODEL, VARY)
    write, calls = Path.write_bytes, iter(range(survivors, -99, -1))

    def filling(file, content):
        if next(calls) <= 0:
            write(file, content[: len(content) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(file, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(Path, "write_bytes", filling)
        pp.sweep(MODEL, VARY, out=path)
    if path.exists():
        partial = xarray.open_zarr(path).load()
        done = partial["status"].values != pp.Status.NOT_COMPUTED
        assert not done.all()
        np.testing.assert_array_equal(partial["mean"].values[done], wanted["mean"].values[done])
    pp.sweep(MODEL, VARY, out=path)
    assert_same(path, wanted)
    assert os.listdir(tmp_path) == ["run.zarr"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.optimised
def test_a_killed_command_resumes_with_the_missing_members_only(tmp_path, monkeypatch, stop):
    pp.save_model(MODEL, tmp_path / "m.toml")
    path, vary = tmp_path / "run.zarr", {"k": np.linspace(0, 1, 20_000)}
    arguments = [
        "sweep",
        tmp_path / "m.toml",
        "--vary",
        "k=0:1:20000",
        "--step",
        1e-4,
        "--out",
        path,
    ]
    command = [sys.executable, "-m", "ppjax", *map(str, arguments)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while (line := process.stderr.readline()).startswith("members: 0 "):
            pass
        process.send_signal(stop)
        rest = process.stderr.read()
    assert line.startswith("members") and process.returncode != 0 and "Traceback" not in rest
    assert ("to resume" in rest) == (stop == signal.SIGINT)
    missing = int((xarray.open_zarr(path)["status"] == -1).sum())
    assert 0 < missing < 20_000

    compute, counts = Task.compute, []
    with monkeypatch.context() as patch:
        patch.setattr(Task, "compute", lambda *a: counts.append(len(a[1]["k"])) or compute(*a))
        pp.sweep(MODEL, vary, step=1e-4, out=path)
    assert sum(counts) == missing
    assert_same(path, pp.sweep(MODEL, vary, step=1e-4))


def test_another_sweep_or_writer_is_refused_and_changes_nothing(tmp_path):
    path, refusals = tmp_path / "run.zarr", []

    def intrude(done, count):
        with pytest.raises(pp.InputError, match="another sweep is writing"):
            pp.sweep(MODEL, VARY, out=path)
        refusals.append(done)

    pp.sweep(MODEL, VARY, out=path, progress=intrude)
    assert refusals
    before = contents(path)
    event = {"gone": pp.first_crossing(MODEL, "y", below=0.5)}
    others = {
        "model": (MODEL.with_values(y=2.0), VARY, {}),
        "varied values": (MODEL, VARY | {"k": VARY["k"] + 1e-12}, {}),
        "time steps": (MODEL, VARY, {"step": 0.004}),
        "precision": (MODEL, VARY, {"precision": "float32"}),
        "summaries": (MODEL, VARY, {"reductions": event}),
    }
    for words, (model, vary, settings) in others.items():
        with pytest.raises(pp.InputError, match=f"{words}.*left untouched"):
            pp.sweep(model, vary, out=path, **settings)
    assert contents(path) == before
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes.txt").write_text("keep")
    with pytest.raises(pp.InputError, match="not a ppjax sweep"):
        pp.sweep(MODEL, VARY, out=tmp_path / "mine.zarr")


def test_python_models_are_told_apart_by_what_they_compute(tmp_path):
    def run(power):
        model = pp.Model(lambda t, y, p: -p.k * y**power, {"y": 1.0}, {"k": 1.0}, end=1, step=0.1)
        return pp.sweep(model, {"k": [1, 2]}, out=tmp_path / "run.zarr")

    assert run(2).equals(run(2))
    with pytest.raises(pp.InputError, match="other model"):
        run(3)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 500))
def test_a_chunk_holds_members_that_follow_one_another(shape, members):
    chunk = np.arange(np.prod(shape)).reshape(shape)[tuple(map(slice, block_shape(shape, members)))]
    assert chunk.ravel().tolist() == list(range(chunk.size))
    assert min(members, np.prod(shape)) / 2 < chunk.size <= members
