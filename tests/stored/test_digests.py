"""The digests by which a release's stores know their sweeps. If one moves, those cannot resume.

`digests.json` holds the first digits of each, as that release wrote them. Add to it, and never
regenerate it.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ppjax as pp

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "digests.json").read_text())
RATES = {"k": [0.5, 1.0]}
CAPUTO = pp.Operator("caputo", 0.8)
HARVEST = pp.Pulse(at=0.5, every=1, change={"n": "-0.4 * n"})


def model(rate="-k * n", start=1.0, parameters=None, **sections):
    equations = rate if callable(rate) else {"n": rate}
    parameters = {"k": 1.0} | (parameters or {})
    return pp.Model(equations, {"n": start}, parameters, **{"end": 4, "step": 0.125} | sections)


def decay(t, y, p):
    return [-p.k * y[0]]


def catalogue(name):
    loaded = pp.load_model(name)
    return loaded, {"vary": {loaded.states[0]: [0.5, 1.0]}}


CATALOGUE = [path.stem for path in (Path(pp.__file__).parent / "model/catalogue").glob("*.toml")]
RAIN = {"rain": pp.Input([0, 1, 4], [1, 3, 2])}
SPACE = {"space": pp.Space("neumann", x=(1, 4)), "diffusion": {"n": 0.1}}
NOISE = {"process_noise": {"n": "0.1 * n"}}
MATRIX = {"start": [1.0, 2.0], "parameters": {"A": [[1, 0.2], [0.1, 1]]}}

# Each gives a model, and what its sweep takes besides the rates.
WRITTEN = {
    **{name: lambda name=name: catalogue(name) for name in sorted(CATALOGUE)},
    **{
        kind: lambda kind=kind: (model(operator=pp.Operator(kind, 0.8)), {})
        for kind in ("caputo", "caputo-fabrizio", "atangana-baleanu")
    },
    "a variable order": lambda: (model(operator=pp.Operator("caputo", "0.8 + t / 40")), {}),
    "tempering": lambda: (model(operator=pp.Operator("caputo", 0.8, tempering=0.5)), {}),
    "every kind of past": lambda: (pp.load_model(HERE / "model-4.toml"), {"vary": {"fading": [1]}}),
    "a delay": lambda: (model("-k * n(t - 1)", history={"n": "1 + t"}), {}),
    "a varying delay": lambda: (model("-k * n(t - 1 - n / 9)"), {"max_delay": 2}),
    "an average": lambda: (model("-k * past(n, 1, 3)"), {"max_shape": 8}),
    "an input": lambda: (model("rain - k * n", inputs=RAIN), {}),
    "pulses": lambda: (model(pulses=HARVEST), {}),
    "a matrix": lambda: (model("-k * A @ n", **MATRIX), {}),
    "noise": lambda: (model(**NOISE), {"seed": 2**40 + 5}),
    "replicates": lambda: (model(**NOISE), {"replicates": 3}),
    "pooled replicates": lambda: (model(**NOISE), {"replicates": 3, "pool": True}),
    "a tolerance": lambda: (model(operator=CAPUTO), {"rtol": 1e-5, "atol": 1e-9}),
    "a limit on steps": lambda: (model(step=None), {"max_steps": 4096, "method": "adams6"}),
    "other settings": lambda: (
        model(operator=CAPUTO),
        {"end": 3, "step": 0.1, "method": "pece", "precision": "float32", "memory_tolerance": 1e-6},
    ),
    "kept times": lambda: (model(), {"times": [1, 2.5], "transient": 1, "check": True}),
    "kept steps": lambda: (model(), {"every": 4}),
    "exponents": lambda: (model(end=40), {"lyapunov": True}),
    "pairs": lambda: (model(), {"vary": RATES | {"n": [1, 2]}, "paired": True}),
    "a design": lambda: (model(), {"vary": {"k": (0.5, 1)}, "samples": 8, "seed": 3}),
    "orbits": lambda: (model(), {"study": pp.orbits, "keep": 9}),
}
# These hold the text of a traced program, which changes with JAX.
TRACED = {
    "a function": lambda: (model(decay, operator=CAPUTO), {}),
    "a function with a constant": lambda: (
        model(lambda t, y, p: [-p.k * jnp.sum(np.arange(3.0) * y[0])]),
        {},
    ),
    "a function of vectors": lambda: (model(lambda t, y, p: -p.k * p.A @ y, **MATRIX), {}),
    "a function with a delay": lambda: (
        model(lambda t, y, p: [-p.k * p.old], delays={"old": ("n", 1.0)}, history={"n": "1 + t"}),
        {},
    ),
    "a function with a varying delay": lambda: (
        model(lambda t, y, p: [-p.k * p.old], delays={"old": ("n", "1 + n / 9")}),
        {},
    ),
    "a function with pulses": lambda: (model(decay, pulses=HARVEST), {}),
    "a function of vectors with pulses": lambda: (
        model(lambda t, y, p: -p.k * p.A @ y, pulses=HARVEST, **MATRIX),
        {},
    ),
    "a function with noise": lambda: (model(decay, **NOISE), {"replicates": 2}),
    "a function in space": lambda: (model(decay, **SPACE), {}),
    "a function to a tolerance": lambda: (model(decay), {"rtol": 1e-5}),
    "expressions with a function": lambda: (
        model(operator=pp.Operator("caputo", lambda t, p: 0.8 + t / 40)),
        {},
    ),
    "an event": lambda: (
        model(),
        {"reductions": {"half": pp.first_crossing(model(), "n", below=0.5)}},
    ),
    "a reduction": lambda: (
        model(),
        {"reductions": {"sum": pp.Reduction(jnp.zeros_like, lambda total, t, y: total + t * y)}},
    ),
    "basins": lambda: (model(), {"study": pp.basins, "vary": {"n": [1, 2]}}),
}


def digests(case, path):
    """Those of a store that is stopped before its first member."""

    def stop(done, count):
        raise InterruptedError

    swept, arguments = (WRITTEN | TRACED)[case]()
    study = arguments.pop("study", pp.sweep)
    with pytest.raises(InterruptedError):
        study(swept, **{"vary": RATES} | arguments, out=path, progress=stop)
    identity = json.loads((path / "zarr.json").read_text())["attributes"]["identity"]
    return {part: digest[:10] for part, digest in json.loads(identity).items()}


@pytest.mark.filterwarnings("ignore:.*differ only in case")
@pytest.mark.parametrize("case", RELEASED["digests"])
def test_a_sweep_keeps_its_released_digests(case, tmp_path):
    if case in TRACED and jax.__version__ != RELEASED["jax"]:
        pytest.skip(f"these were traced by JAX {RELEASED['jax']}")
    assert digests(case, tmp_path / "s.zarr") == RELEASED["digests"][case]
