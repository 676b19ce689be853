"""How a fit's runs are carried out: on several devices, short of memory, and in doubt."""

import functools
import json
import os
import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import ppjax as pp
from ppjax.calibration.solving import prediction
from ppjax.engine.setup.settings import ToleranceSettings
from tests.engine.test_settings import WRONG

TIMES = np.linspace(0, 2, 9)
DECAY = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, step=0.05, method="rk4")
DATA = {"t": TIMES.tolist(), "n": np.exp(-0.7 * TIMES).tolist()}

ON_TWO_DEVICES = f"""
import json
import jax
import ppjax as pp
from ppjax.calibration.solving import prediction

program, used = prediction._program, set()

def noting(*arguments, **settings):
    used.add(jax.numpy.zeros(()).device.id)
    return program(*arguments, **settings)

prediction._program = noting
model = pp.Model({{"n": "-k * n"}}, {{"n": 1.0}}, {{"k": 1.0}}, step=0.05, method="rk4")
print(json.dumps([pp.fit(model, {DATA}, "k", starts=64, check=False).estimates, sorted(used)]))
"""


def test_a_fit_uses_every_device():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    printed = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], env=environment)
    assert json.loads(printed) == [{"k": pytest.approx(0.7)}, [0, 1]]


def test_a_fit_narrows_its_tiles_when_memory_runs_out(monkeypatch):
    program, widths = prediction._program, []

    def cramped(members, width, *shared, **settings):
        widths.append(width)
        if width > 12:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return program(members, width, *shared, **settings)

    monkeypatch.setattr(prediction, "_program", cramped)
    assert pp.fit(DECAY, DATA, "k", check=False).estimates["k"] == pytest.approx(0.7)
    assert widths[:3] == [40, 20, 10] and set(widths[3:]) == {10}


def test_lone_tiles_and_those_in_lanes_share_one_program(caplog):
    # No other test compiles this equation.
    model = DECAY.with_settings(equations={"n": "-k * n * 1.01"})
    # The context manager would not reach the lanes' threads.
    jax.config.update("jax_log_compiles", True)
    try:
        pp.fit(model, DATA, "k", starts=64)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert caplog.text.count("Compiling jit(solve_members)") == 1


@pytest.mark.parametrize("setting", ToleranceSettings.__annotations__)
def test_every_setting_reaches_its_check(setting):
    term = pp.NeuralTerm([(0, 1)])
    past = DECAY.with_settings(equations={"n": "-k * n(t - 1) - past(n, 1, 2)"}, method="adams")
    delays = {"earlier": ("n", 1), "average": ("n", 1, 2)}
    hybrid = pp.Model(lambda t, y, p: -p.term(y), {"n": 1.0}, {"term": term}, delays=delays)
    for call in (
        functools.partial(pp.fit, past, DATA, "k"),
        functools.partial(pp.log_density, past, DATA, "k", lambda _: 0.0),
        functools.partial(pp.train_hybrid, hybrid, DATA, "term"),
        functools.partial(pp.train_surrogate, past.with_settings(end=2), {"k": (0.5, 1)}),
    ):
        with pytest.raises(pp.InputError, match=setting):
            call(**{setting: WRONG[setting]})


def test_the_longest_delay_reaches_the_runs_of_a_density():
    late = pp.Model({"n": "-k * n(t - 1 - n / 10)"}, {"n": 1.0}, {"k": 1.0}, step=0.002)
    density = pp.log_density(late, DATA, "k", lambda _: 0.0, max_delay=0.1)
    assert density.status({"k": 1.0, "noise": 1.0}) == pp.Status.DELAY_TOO_LONG


# Far more pulses than a step can follow, beside a decay that the data do determine.
CROWDED = pp.Model(
    {"n": "-k * n", "m": "0"},
    {"n": 1.0, "m": 0.0},
    {"k": 1.0, "gap": 0.001},
    pulses=pp.Pulse(at=0.001, every="gap", change={"m": "1"}),
    step=0.05,
)
# A mode that grows far too fast for the step, and that the implicit method holds still.
DAMPED = pp.Model(
    {"n": "-k * n", "m": "500 * m"}, {"n": 1.0, "m": 1e-3}, {"k": 1.0}, step=0.05, method="l1"
)
# The rate at which its method, here the backward Euler step, passes through the data.
IMPLICIT_RATE = np.expm1(0.7 * 0.05) / 0.05


@pytest.mark.parametrize(
    ("model", "rate", "doubt"),
    [(CROWDED, 0.7, pp.Status.UNRESOLVED_EVENTS), (DAMPED, IMPLICIT_RATE, pp.Status.DAMPED_GROWTH)],
)
def test_a_fit_and_a_density_that_end_in_doubt_say_so(model, rate, doubt):
    with pytest.warns(pp.PpjaxWarning):
        fit = pp.fit(model, DATA, "k", starts=1, check=False)
    assert fit.estimates["k"] == pytest.approx(rate, rel=1e-4)
    assert f"at the estimates, {doubt.message}." in fit.cautions
    with pytest.warns(pp.PpjaxWarning, match=f"own values, {doubt.message[:30]}"):
        density = pp.log_density(model, DATA, "k", lambda _: 0.0)
    both = jax.jit(lambda values: (density.log_likelihood(values), density.status(values)))
    found, status = both({"k": rate, "noise": 1.0})
    assert status == doubt and found == pytest.approx(9 * stats.norm.logpdf(0), abs=1e-3)


def test_a_doubt_in_the_fit_at_order_one_is_reported():
    with pytest.warns(pp.PpjaxWarning):
        fit = pp.fit(CROWDED, DATA, "k", starts=1, check=False, memory=True)
    assert f"in the fit at order 1, {pp.Status.UNRESOLVED_EVENTS.message}." in fit.cautions


def test_a_doubt_that_the_search_leaves_behind_is_not_reported():
    # At the start of 20 the step damps a growth, and at the estimate there is none.
    model = DAMPED.with_settings(equations={"n": "-k * n", "m": "10 * (k - 2) * m"})
    with warnings.catch_warnings(record=True):
        assert pp.solve(model.with_values(k=20.0), end=2).status == pp.Status.DAMPED_GROWTH
        fit = pp.fit(model.with_values(k=20.0), DATA, "k", starts=1, check=False)
    assert fit.estimates["k"] == pytest.approx(IMPLICIT_RATE)
    assert not any("at the estimates" in caution for caution in fit.cautions)
