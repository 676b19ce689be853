"""The published systems, against converged values from independent solvers."""

import jax
import numpy as np
import pytest

import ppjax as pp


def finals(name, cases, **settings):
    model = pp.load_model(name)

    def one(values):
        return pp.solve(model.with_values(**values), every=10**9, **settings).ys[-1]

    return jax.vmap(one)({key: np.array(column, float) for key, column in cases.items()})


def test_warming():
    wanted = [
        [0.57411575, 1.3005614, 1.7968596],
        [0.37396196, 1.5791469, 1.9067488],
        [0.84028356, 0.31125193, 1.2662448],
    ]
    found = finals("warming", {"eta": [0.8, 0.9, 0.98]}, end=20, step=2**-11)
    np.testing.assert_allclose(found, wanted, rtol=1e-5)


def test_drought():
    wanted = [
        [12634.128, 4317.4698, 75.56673],
        [11575.361, 2689.8352, 66.806081],
        [8897.4482, 6166.82, 84.113958],
        [5054.9606, 7952.2401, 96.921131],
        [9792.2447, 6415.4489, 87.294502],
    ]
    cases = {"A": [0.91, 0.51, 0.85, 0.85, 1], "gamma": [0.1, 0.1, 0.2, 0.4, 0.17]}
    np.testing.assert_allclose(finals("drought", cases, step=12 / 15360, method="l1"), wanted, 2e-7)
    np.testing.assert_allclose(finals("drought", cases, step=12 / 3840), wanted, rtol=3e-4)


def test_immigration():
    wanted = [
        [0.6300717, 0.78698277],
        [0.79414268, 0.45951755],
        [0.57305884, 0.86064596],
        [0.36489944, 0.90875585],
        [0.47606208, 0.97137368],
        [0.99007289, 0.64250815],
    ]
    cases = {"kappa1": np.repeat([0.6, 0.8, 1], 2), "x": [0.01, 0] * 3, "z": [0, 0.01] * 3}
    np.testing.assert_allclose(finals("immigration", cases, end=200), wanted, rtol=2e-4)


def test_resource():
    wanted = [[4.8935504, 61.148529], [1.9621511, 33.85527]]
    np.testing.assert_allclose(finals("resource", {"f": [0.9, 1.5]}, step=0.001), wanted, rtol=1e-5)


def test_allee():
    wanted = [
        [0.098610049, 0.0033125894, 0.098611726],
        [0.19310101, 0.0051652689, 0.1931004],
        [0.26213481, 0.0072968934, 0.26228336],
    ]
    cases = {"P": [0.1, 0.2, 0.3], "Q": [0.2, 0.3, 0.4], "R": [0.3, 0.4, 0.5]}
    np.testing.assert_allclose(finals("allee", cases, step=0.001), wanted, rtol=1e-6)


@pytest.mark.parametrize("name", ["resource", "resource-diffusion"])
def test_the_lyapunov_function_of_resource_does_not_increase(name):
    model = pp.load_model(name)
    (inside,) = [
        e for e in pp.stability(pp.load_model("resource")).equilibria if all(e.state.values())
    ]
    ys = np.asarray(pp.solve(model, step=0.02, every=5).ys)
    ys = ys.reshape(len(ys), 2, -1)
    rest = np.array(list(inside.state.values()))[:, None]
    lyapunov = (ys - rest - rest * np.log(ys / rest)).sum(axis=1).mean(axis=1)
    assert np.diff(lyapunov).max() < 0
    assert lyapunov[-1] < 0.5 * lyapunov[0]


def test_no_flux_diffusion_conserves_mass():
    model = pp.Model(
        {"u": "-u * v", "v": "u * v"},
        {"u": "where(x < 0.3, 2, 0)", "v": "1 + y"},
        operator=pp.Operator("caputo", 0.8),
        space=pp.Space("neumann", x=(1.0, 20), y=(1.0, 7)),
        diffusion={"u": 1.0, "v": 0.01},
    )
    ys = pp.solve(model, end=1, step=0.01).ys
    np.testing.assert_allclose(ys.sum(axis=(1, 2, 3)), ys[0].sum(), rtol=1e-12)
    assert np.ptp(ys[-1, 0]) < 0.1
