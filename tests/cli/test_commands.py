import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray

import ppjax as pp
from ppjax.cli.runtime import silence_false_alarm
from ppjax.ensemble.rate import full_sum
from ppjax.files import atomic_path, write_csv

SHORT = ("resource", "--end", 1)


def table(path):
    return np.genfromtxt(path, names=True, delimiter=",")


def test_a_copied_model_solves_to_a_table_at_full_precision(command):
    assert "resource-diffusion" in command("models").out
    Path("m.toml").write_text(command("models", "resource").out)
    outputs = ("--out", "new/run.csv", "--plot", "run.png", "--check", "--json")
    result = command("solve", "m.toml", "--end", 1, "--set", "f=3/2", *outputs)
    wanted = pp.solve(pp.load_model("resource").with_values(f=1.5), end=1)
    assert table("new/run.csv").dtype.names == ("t", "P", "N")
    np.testing.assert_array_equal(
        table("new/run.csv").tolist(), np.column_stack([wanted.ts, wanted.ys])
    )
    assert 0 < result.json["error"]["relative"]["P"] < 1e-4
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_a_field_is_saved_as_labelled_arrays_and_drawn(command):
    assert (
        command(
            "solve", "resource-diffusion", "--end", 0.2, "--out", "f.nc", "--plot", "f.png"
        ).code
        == 0
    )
    with xarray.open_dataset("f.nc") as field:
        assert dict(field["P"].sizes) == {"t": 5, "x": 32, "y": 32}


def test_a_failed_solve_exits_1_and_leaves_the_old_file(command):
    Path("run.csv").write_text("old")
    result = command("solve", "resource", "--step", 25, "--end", 2000, "--out", "run.csv")
    assert result.code == 1 and "smaller step" in result.err
    assert Path("run.csv").read_text() == "old"


def test_a_grid_with_an_event_and_failures(command):
    vary = ("--vary", "f=0.5:1.5:3", "--vary", "alpha=0.0092,-1e6")
    result = command(
        "sweep", *SHORT, *vary, "--event", "few=N<40", "--out", "s.csv", "--plot", "s.png", "--json"
    )
    rows = table("s.csv")
    assert (result.json["members"], result.json["failed"]) == (6, 3)
    assert "members: 6 of 6" in result.err and "3 members have status 1" in result.err
    assert rows["f"].tolist() == [0.5, 0.5, 1, 1, 1.5, 1.5]
    assert ((rows["few"][::2] > 0) & (rows["few"][::2] < 1)).all()
    assert np.isnan(rows["P_max"][1::2]).all()


def test_a_sobol_design_to_a_store_and_its_indices(command):
    vary = ("--vary", "f=0.5:1.5", "--vary", "alpha=0.005:0.01")
    assert (
        command("sweep", *SHORT, *vary, "--samples", 50, "--out", "s.zarr", "--plot", "s.png").code
        == 0
    )
    assert xarray.open_zarr("s.zarr")["f"].shape == (50,)
    indices = command(
        "sensitivity", *SHORT, *vary, "--samples", 64, "--plot", "i.png", "--json"
    ).json
    totals = {(entry["of"], entry["name"]): entry["total"] for entry in indices["indices"]}
    assert totals["N", "alpha"] > 0.9 > 0.01 > totals["N", "f"]


def test_stability_and_hopf_print_the_promised_json(command):
    last = command("stability", "warming", "--json", "--plot", "e.png").json["equilibria"][-1]
    assert last["stable"] is True and last["critical_order"] == pytest.approx(0.90584436)
    assert last["eigenvalues"][0] == pytest.approx([0.26057563, 1.7489793])
    (point,) = command("hopf", "warming", "--vary", "g1=0.3:0.6", "--json").json["points"]
    assert point["value"] == pytest.approx(0.47000997) and set(point["state"]) == set(last["state"])
    assert "fails" in command("stability", "drought", "--well-posedness").out
    both = ("--vary", "g1=0:0.6:9", "--vary", "eta=0.8:1:9", "--out", "m.csv", "--plot", "m.png")
    assert "Boundary curve 1" in command("hopf", "warming", *both).out
    assert set(table("m.csv")["verdict"]) == {0, 1}


@pytest.mark.slow
def test_bench_checks_float32_against_float64(command):
    rate = command("bench", "--members", 8, "--precision", "float32", "--json").json
    assert rate["agrees"] and 1e-9 < rate["error"] < 1e-3
    assert rate["gradient_nanoseconds_per_member_step"] > 0 and rate["training_step_seconds"] > 0


def test_the_benchs_reference_needs_no_device_and_is_the_same_scheme():
    model, values = pp.load_model("warming"), {"eta": np.array([0.9]), "g1": np.array([0.5])}
    wanted = pp.solve(model).ys[320]
    np.testing.assert_allclose(full_sum(model, values, 2**-6, 320)[:, 0], wanted, atol=1e-6)


@pytest.mark.parametrize(("platforms", "level"), [("cpu", "3"), ("cuda", "1"), ("cuda,cpu", "1")])
def test_the_log_is_hidden_only_where_no_card_can_be_in_use(platforms, level, monkeypatch):
    monkeypatch.delitem(sys.modules, "jax")
    monkeypatch.setattr("importlib.metadata.version", lambda _: "0.10.1")
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "1")
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    silence_false_alarm()
    assert os.environ["TF_CPP_MIN_LOG_LEVEL"] == level


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("solve warmng", "Did you mean 'warming'"),
        ("solve missing.toml", "cannot be read"),
        ("solve warming --set eta", "NAME=VALUE"),
        ("solve warming --set eta=nan", "not a finite number"),
        ("solve warming --set eta=2.5", "out of range"),
        ("solve warming --step -1", "must be positive"),
        ("solve warming --out run.txt", "must end in .csv"),
        ("solve immigration --set kappa2=0.8", "Start after 0"),
        ("sweep warming --vary eta=0.8:1", "--samples"),
        ("sweep warming --vary eta=0.8:1:1e12", "limit"),
        ("sweep warming --vary eta=0.9 --every 2 --out s.csv", "FILE.zarr"),
        ("sweep warming --vary eta=0.9 --event gone=pray<1", "Did you mean 'prey'"),
        ("hopf warming --vary prey=0:1", "initial value"),
        ("surrogate predict missing", "cannot be read"),
        ("reproduce drougt", "Did you mean 'drought'"),
    ],
)
def test_bad_input_exits_2_with_the_remedy(command, arguments, words):
    result = command(*arguments.split())
    assert (result.code, result.out, os.listdir()) == (2, "", [])
    assert words in result.err


def test_a_missing_extra_names_its_install_command(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "zarr", None)
    result = command("sweep", *SHORT, "--vary", "f=1,2", "--out", "s.zarr")
    assert result.code == 2 and 'pip install ".[zarr]"' in result.err


def test_help_does_not_import_jax():
    arguments = [sys.executable, "-X", "importtime", "-m", "ppjax", "--help"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "sweep" in done.stdout and " typer" in done.stderr and " jax" not in done.stderr


def test_a_second_run_takes_its_program_from_a_private_cache(tmp_path):
    environment = os.environ | {"PPJAX_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    arguments = [sys.executable, "-m", "ppjax", "solve", "resource", "--end", "1"]
    logs = [
        subprocess.run(arguments, env=environment, capture_output=True).stderr for _ in range(2)
    ]
    assert [b"cache hit for 'jit__execute'" in log for log in logs] == [False, True]
    assert b"SIGILL" not in logs[1]
    assert (tmp_path / "compiled").stat().st_mode & 0o077 == 0


def test_files_are_written_whole_and_text_stays_text(tmp_path):
    path = tmp_path / "t.csv"
    write_csv(path, {"=a": np.array(["@b"]), "c": np.array([-1.0])})
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert (path.read_text(), os.listdir(tmp_path)) == ("'=a,c\n'@b,-1.0\n", ["t.csv"])
