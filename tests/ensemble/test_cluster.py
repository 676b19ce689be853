import os
import signal

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from distributed import Client, LocalCluster

import ppjax as pp


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster, Client(cluster) as client:
        yield client


def test_the_command_runs_on_a_scheduler(client, command):
    arguments = ("sweep", "resource", "--vary", "f=0.5:1.5:500", "--end", 1)
    assert (
        command(*arguments, "--out", "there.csv", "--scheduler", client.scheduler.address).code == 0
    )
    assert command(*arguments, "--out", "here.csv").code == 0
    np.testing.assert_array_equal(
        *(np.loadtxt(f"{k}.csv", skiprows=1, delimiter=",") for k in ("here", "there"))
    )


def test_a_models_jax_arrays_reach_the_workers_in_full_precision(client):
    weights = jnp.array([0.1], "float64")
    model = pp.Model(lambda t, y, p: -p.k * weights * y, {"y": 1.0}, {"k": 1.0}, end=1, step=0.01)
    result = pp.sweep(model, {"k": [1.0, 2.0]}, scheduler=client)
    np.testing.assert_allclose(result["final"][:, 0], np.exp([-0.1, -0.2]), rtol=1e-12)


@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(client, tmp_path):
    model = pp.Model(lambda t, y, p: -p.k * y, {"y": 1.0}, {"k": 1.0}, end=1, step=1e-4)
    vary, victims = {"k": np.linspace(0, 1, 8000)}, list(client.run(os.getpid).values())[:1]

    def kill(done, count):
        if 2000 < done < count and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    result = pp.sweep(model, vary, scheduler=client, out=tmp_path / "run.zarr", progress=kill)
    assert not victims
    xarray.testing.assert_equal(result.drop_vars("state"), pp.sweep(model, vary).drop_vars("state"))


@pytest.mark.slow
def test_the_indices_of_elements_come_from_the_workers(client, command):
    given = {"A": [[-1, 0], [0, -1]]}
    pp.save_model(pp.Model({"x": "A @ x"}, {"x": [1, 1]}, given, end=1, step=0.1), "m.toml")
    vary = ("--vary", "A[0, 0]=-2:-1", "--vary", "x[1]=1:2", "--samples", 64, "--no-check")
    there = ("--scheduler", client.scheduler.address, "--plot", "s.png", "--json")
    indices = command("sensitivity", "m.toml", *vary, *there).json["indices"]
    matters = {(each["of"], each["name"]) for each in indices if each["total"] > 0.5}
    assert matters == {("x[0]", "A[0,0]"), ("x[1]", "x[1]")}
