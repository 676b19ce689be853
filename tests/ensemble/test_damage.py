"""Running a sweep again mends its store, and computes only what was lost."""

import json
import shutil
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray
from numcodecs import Zstd

import ppjax as pp
from ppjax.ensemble import labels
from ppjax.ensemble.task import Task

MODEL = pp.Model({"y": "-k * y + q * y^2"}, {"y": 1.0}, {"k": 1.0, "q": 0.0}, end=2, step=0.005)
# A row is a chunk. The first goes negative, and every member of the last blows up.
GRID = {"vary": {"y": [-1.0, 1.0, 50.0], "q": np.linspace(0.1, 0.2, 150)}}
DESIGN = {"vary": {"k": (0, 1), "q": (0, 2)}, "samples": 500, "every": 50}


def flipped(content):
    at = len(content) * 2 // 3
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


HARMS = {
    "missing": Path.unlink,
    "empty": lambda file: file.write_bytes(b""),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-5]),
    "garbled": lambda file: file.write_bytes(flipped(file.read_bytes())),
}


@pytest.fixture(autouse=True)
def computed(monkeypatch):
    """The size of each tile that is computed. Chunks are the same on every machine."""
    compute, counts = Task.compute, []

    def counting(task, values, *rest):
        counts.append(len(values["q" if "q" in values else "k"]))
        return compute(task, values, *rest)

    monkeypatch.setattr(Task, "compute", counting)
    monkeypatch.setattr("ppjax.ensemble.sweep.tile_width", lambda *_: 208)
    return counts


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rerun(model, path, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pp.sweep(model, out=path, **settings).load()
    return result, " ".join(str(w.message) for w in caught if w.category is pp.PpjaxWarning)


def strip_to_first_release(path):
    """No spare, no checksums, and no chunk that equals the fill value."""
    (path / ".attributes.gz").unlink()
    for file in path.rglob("zarr.json"):
        file.write_text(file.read_text().replace('"checksum": true', '"checksum": false'))
    for name in xarray.open_zarr(path).data_vars:
        for file, content in contents(path / name / "c").items():
            raw = Zstd().decode(content)
            file.write_bytes(Zstd().encode(raw))
            is_float = name not in ("status", "negative")
            if (
                np.isnan(np.frombuffer(raw)).all()
                if is_float
                else name != "status" and not any(raw)
            ):
                file.unlink()


@pytest.mark.parametrize("harm", HARMS)
def test_every_kind_of_file_is_restored(tmp_path, computed, harm):
    path = tmp_path / "run.zarr"
    pp.sweep(MODEL, out=path, **DESIGN)
    before = contents(path)
    damage = {
        ("negative/c/0", "trajectory/c/2/0/0", "state/c/0", "min/zarr.json"): 208 + 84,
        ("k/c/1", "status/c/2", "t/zarr.json", "zarr.json"): 208 + 84,
        ("final/c/1/0", "t/c/0", "status/zarr.json", ".attributes.gz"): 208,
    }
    for files, lost in damage.items():
        for file in files:
            HARMS[harm](path / file)
        computed.clear()
        _, warned = rerun(MODEL, path, **DESIGN)
        assert sum(computed) == lost
        assert "computed again" in warned and "written again" in warned
        after = contents(path)
        assert json.loads(after.pop(path / "zarr.json")) == json.loads(before[path / "zarr.json"])
        assert after == {file: v for file, v in before.items() if file != path / "zarr.json"}


def test_a_lost_array_is_rebuilt_and_the_users_additions_stay(tmp_path):
    path = tmp_path / "run.zarr"
    wanted = pp.sweep(MODEL, out=path, **GRID).load()
    mine = xarray.Dataset({"weight": ("y", [1.0, 2.0, 3.0])}, attrs=wanted.attrs | {"site": "A"})
    with warnings.catch_warnings(action="ignore"):
        mine.to_zarr(path, mode="a")
    shutil.rmtree(path / "mean")
    result, _ = rerun(MODEL, path, **GRID)
    xarray.testing.assert_equal(result, wanted.merge(mine))
    assert result.attrs["site"] == "A"


def test_absences_in_a_store_of_the_first_release_are_judged_by_the_members(tmp_path, computed):
    path = tmp_path / "run.zarr"
    wanted = pp.sweep(MODEL, out=path, **GRID).load()
    strip_to_first_release(path)
    assert not (path / "final/c/2/0/0").exists() and not (path / "negative/c/1/0").exists()
    before = contents(path)
    computed.clear()
    assert rerun(MODEL, path, **GRID)[1] == ""
    assert not computed and contents(path) == before

    (path / "negative/c/0/0").unlink()
    (path / "max/c/1/0/0").write_bytes((path / "max/c/0/0/0").read_bytes())
    result, warned = rerun(MODEL, path, **GRID)
    assert "300 members" in warned and sum(computed) == 300
    xarray.testing.assert_equal(result, wanted)


@pytest.fixture
def released(tmp_path):
    path = tmp_path / "s.zarr"
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "sweep-1.zip", path)
    stored = xarray.open_zarr(path).load()
    (tmp_path / "m.toml").write_text(stored.attrs["model"])
    return pp.load_model(tmp_path / "m.toml"), path, {"k": stored["k"].values}


@pytest.mark.parametrize("harm", ["missing", "empty", "cut"])
def test_a_released_store_is_mended(released, harm):
    model, path, vary = released
    for file in ("final/c/0/0", "k/c/0", "mean/zarr.json"):
        HARMS[harm](path / file)
    result, warned = rerun(model, path, vary=vary)
    assert "208 members" in warned
    np.testing.assert_allclose(result["final"][:, 0], np.exp(-vary["k"]), rtol=1e-6)
    np.testing.assert_array_equal(result["k"], vary["k"])


def test_a_released_store_resumes_without_the_variables_added_since(
    released, computed, monkeypatch
):
    model, path, vary = released
    variables, later = labels.variables, {"later": labels.Variable((), (), np.dtype("int32"))}
    monkeypatch.setattr(labels, "variables", lambda *a: variables(*a) | later)
    result, warned = rerun(model, path, vary=vary)
    assert (sum(computed), warned) == (92, "") and "later" not in result


def test_a_released_store_that_lost_its_identity_is_left_alone(released):
    model, path, vary = released
    HARMS["cut"](path / "zarr.json")
    before = contents(path)
    with pytest.raises(pp.InputError, match="damaged.*delete it"):
        pp.sweep(model, vary, out=path)
    assert contents(path) == before


def test_a_finished_store_is_checked_a_chunk_at_a_time(tmp_path, computed):
    settings = {"vary": {"k": np.linspace(0, 1, 5000)}, "every": 1, "out": tmp_path / "run.zarr"}
    size = pp.sweep(MODEL, **settings)["trajectory"].nbytes
    computed.clear()
    tracemalloc.start()
    pp.sweep(MODEL, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not computed and peak < size / 3


def test_names_that_differ_only_in_case_get_folders_that_differ_more(tmp_path):
    rates = dict.fromkeys(("k", "K", "T", "T_"), 1.0)
    model = pp.Model({"y": "-k * K * T * T_ * y"}, {"y": 1.0}, rates, end=1, step=0.1)
    for number, design in enumerate(({}, {"paired": True})):
        path = tmp_path / f"{number}.zarr"
        settings = {"vary": dict.fromkeys(rates, [0.5, 1.0]), "every": 5, **design}
        result, warned = rerun(model, path, **settings)
        assert "K as K_, T as T__" in warned
        folders = [entry.name.casefold() for entry in path.iterdir()]
        assert len(set(folders)) == len(folders)
        wanted = pp.sweep(model, **settings).drop_vars("state")
        xarray.testing.assert_equal(result.drop_vars("state"), wanted)
        assert rerun(model, path, **settings)[1] == ""
