"""The one record of a run's settings, as every function shows it and acts on it."""

import inspect
import pydoc

import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.setup.settings import Settings, StepSettings

DECAY = pp.Model({"n": "-k * n"}, {"n": 1.0}, {"k": 1.0}, end=20, step=0.125)
CALLS = {
    "solve": ((), Settings),
    "sweep": (({"k": [1.0]},), Settings),
    "orbits": (({"k": [1.0]},), Settings),
    "basins": (({"n": [1.0]},), Settings),
    "portrait": ((), Settings),
    "step_error": ((), StepSettings),
    "lyapunov": ((), StepSettings),
}
WRONG = {
    "end": -1,
    "step": -1,
    "method": "euler",
    "rtol": 2,
    "atol": -1,
    "max_steps": 1000,
    "precision": "float16",
    "memory_tolerance": 0.5,
    "max_delay": "long",
    "max_shape": 0.1,
}


@pytest.mark.parametrize("name", CALLS)
def test_every_setting_is_shown_and_reaches_its_check(name):
    function, (rest, record) = getattr(pp, name), CALLS[name]
    past = DECAY.with_settings(equations={"n": "-k * n(t - 1) - past(n, 1, 2)"})
    shown = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for setting in record.__annotations__:
        assert setting in inspect.signature(function).parameters
        assert shown.count(f"        {setting}: ") == 1
        with pytest.raises(pp.InputError, match=setting):
            function(past, *rest, **{setting: WRONG[setting]})


@pytest.mark.parametrize("name", CALLS)
def test_a_misspelt_keyword_is_named_with_the_nearest(name):
    with pytest.raises(TypeError, match=rf"{name}\(\): .*'max_dealy'. Did you mean 'max_delay'"):
        getattr(pp, name)(DECAY, *CALLS[name][0], max_dealy=1)


def test_none_stands_for_the_released_defaults():
    attributes = pp.sweep(DECAY, {"k": [1.0]}, **dict.fromkeys(WRONG)).attrs
    assert (attributes["precision"], attributes["memory_tolerance"]) == ("float64", 1e-8)
    assert (attributes["end"], attributes["step"]) == (20, 0.125)


def test_the_steps_error_takes_the_longest_delay():
    # Until t = 1 the delayed value is the history's, so n = (1 + exp(-t)) / 2.
    model = pp.Model({"n": "n(t - 1 - n / 9) / 2 - n"}, {"n": 1.0}, end=1, step=0.1)
    assert pp.step_error(model, end=9, max_delay=0.2, step=0.01).worst == np.inf
    settings = {"max_delay": 2, "method": "adams"}
    solution = pp.solve(model, **settings)
    error = np.abs(solution.ys[:, 0] - (1 + np.exp(-solution.ts)) / 2).max()
    assert pp.step_error(model, **settings).absolute["n"] == pytest.approx(error, rel=0.1)


def test_a_warning_points_at_the_users_line():
    pulses = pp.Pulse(at=0.001, every=0.001, change={"n": "1"})
    crowded = DECAY.with_settings(pulses=pulses, end=1)
    for function in (pp.solve, pp.step_error):
        with pytest.warns(pp.PpjaxWarning, match="more switches or pulses") as caught:
            function(crowded)
        assert [warning.filename for warning in caught] == [__file__]
