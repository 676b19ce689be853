"""Other people's solvers, on equations that are written again for them."""

import numpy as np
import pytest

import ppjax as pp
from benchmarks.peers import delayed, fractional, ordinary, spatial


@pytest.mark.slow
def test_pece_equals_pycaputos():
    ours = pp.solve(pp.load_model("warming"), end=5, method="pece").ys
    np.testing.assert_allclose(ours, fractional.pycaputo_pece(5, 320, 0.9, 0.5), rtol=1e-7)


@pytest.mark.slow
def test_order_one_against_diffrax():
    ours = pp.solve(pp.load_model("warming").with_values(eta=1.0), end=5, step=2**-12, times=[5]).ys
    np.testing.assert_allclose(ours, ordinary.diffrax_reference(np.array([0.5]), 5.0), rtol=1e-5)


@pytest.mark.slow
def test_delays_against_jitcdde():
    lags = [0.004, 0.333, 1.9]
    ours = pp.sweep(pp.load_model("allee").with_values(P=0.3, Q=0.4, R=0.5), {"tau1": lags})
    np.testing.assert_allclose(
        ours["final"], delayed.allee_finals(lags, (0.3, 0.4, 0.5), 1e-10), rtol=1e-7
    )


@pytest.mark.slow
def test_a_field_against_py_pde():
    ours = pp.solve(pp.load_model("resource-diffusion"), end=2, step=0.0025, every=800).ys
    peer = spatial.compile_field(
        spatial.RESOURCE, 10, np.asarray(ours[0]), 0.05, "runge-kutta", "numpy"
    )
    np.testing.assert_allclose(ours[-1], peer(2), rtol=1e-5)
