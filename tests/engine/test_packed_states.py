"""Many states are held as one array, and must do all that a few states do."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ppjax as pp
from ppjax.engine.backend.rows import Packed, Rows

slow = pytest.mark.slow
SIZE = 12
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(0, 0.1, (SIZE, SIZE)) - np.eye(SIZE)
R, START = RANDOM.uniform(0.5, 1.5, SIZE), RANDOM.uniform(0.2, 1, SIZE)


def reference(matrix=A):
    def rates(t, x):
        return x * (R + matrix @ x)

    return solve_ivp(rates, (0, 3), START, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def test_a_community_is_packed_and_solves_as_scipy_does():
    assert isinstance(Rows.of(START), Packed)
    model = pp.Model({"x": "x * (r + A @ x)"}, {"x": START}, {"A": A, "r": R}, end=3, step=0.01)
    result = pp.sweep(model, {"A[0,1]": [A[0, 1], -0.7]})
    changed = A.copy()
    changed[0, 1] = -0.7
    np.testing.assert_allclose(result["final"], [reference(), reference(changed)], atol=1e-8)
    assert result["max"].shape == (2, SIZE) and (result["max"] >= result["mean"]).all()


@pytest.mark.parametrize("form", ["function", "in bulk", "one by one"])
def test_other_ways_to_write_it_agree(form, monkeypatch):
    names = [f"n{i}" for i in range(SIZE)]
    if form == "function":
        model = pp.Model(lambda t, y, p: y * (p.r + p.A @ y), {"x": START}, {"A": A, "r": R})
    else:
        monkeypatch.setattr(
            "ppjax.model.sections.MOST_WRITTEN_OUT", 100 if form == "in bulk" else 1e4
        )
        sums = ["+".join(map("{!r} * {}".format, row, names)) for row in A.tolist()]
        equations = {n: f"{n} * (r[{i}] + {sums[i]})" for i, n in enumerate(names)}
        equations["n0"] = "n0 * r[0] - " + "-".join(
            map("{!r} * n0 * {}".format, (-A[0]).tolist(), names)
        )
        states = dict(zip(names, START, strict=True))
        model = pp.Model(equations, states, {"r": R}, description=form)
    final = pp.sweep(model, {"r[1]": [R[1], 0]}, end=3, step=0.01)["final"][0]
    np.testing.assert_allclose(final, reference(), atol=1e-8)


CAPUTO = pp.Operator("caputo", "a")
SPACE = {"space": pp.Space("neumann", z=(1.0, 6)), "diffusion": {"x": "0.1 * r"}}
# Each species is on its own, so the first three of twelve are the same as three alone.
FEATURES = {
    "orders by element": ("", {"operator": CAPUTO}),
    "graded": ("", {"operator": CAPUTO, "method": "adams6"}),
    "implicit": ("", {"operator": pp.Operator("atangana-baleanu", "a", fractal=1.2)}),
    "derivative": ("", {"operator": pp.Operator("caputo", "0.7 + t / 10")}),
    "variable orders": ("", {"operator": pp.Operator("caputo", "a - t / 10", "integral")}),
    "slopes": ("", {"operator": pp.Operator("caputo", "1 + a / 2"), "slopes": {"x": "r"}}),
    "delay": ("- 0.3 * x(t - 0.5)", {"history": {"x": "r + t"}}),
    "delays by element": (
        "- 0.3 * x(t - r / 2) - 0.1 * x[1](t - x[0])",
        {"history": {"x": "r + t"}},
    ),
    "average": ("- 0.3 * past(x, r, 2)", {"operator": pp.Operator("caputo", "a", tempering="r")}),
    "feedback": ("", {"operator": pp.Operator(terms=[{"order": 1.7}, {"order": 0.2}])}),
    "events": ("- where(t > r, 0.3, 0)", {"pulses": [pp.Pulse(0.52, {"x": "-0.4 * x"})]}),
    "noise": ("", {"operator": CAPUTO, "process_noise": {"x": "0.1 * x"}}),
    "noise in one": ("", {"operator": CAPUTO, "process_noise": {"x[1]": 0.1}}),
    "space": ("+ z", {"operator": CAPUTO, **SPACE}),
    "implicit space": ("+ z - x(t - 1) / 9", {"method": "trapezoid", **SPACE}),
}
QUICK = ("orders by element", "delay")


@pytest.mark.parametrize(
    "name", [k if k in QUICK else pytest.param(k, marks=slow) for k in FEATURES]
)
def test_packed_states_give_what_separate_ones_do(name):
    term, settings = FEATURES[name]

    def run(size):
        values = {"r": R[:size], "a": np.linspace(0.6, 1, SIZE)[:size]}
        model = pp.Model({"x": f"r - x - x^2 {term}"}, {"x": (*START[:size],)}, values, **settings)
        solution = pp.solve(model, end=2, step=0.02)
        assert solution.status == 0
        return solution.ys[:, :3]

    np.testing.assert_allclose(run(SIZE), run(3), atol=1e-7 if name == "events" else 1e-10)


@slow
def test_the_gradient_of_a_community_in_its_whole_matrix():
    model = pp.Model({"x": "x * (r + A @ x)"}, {"x": START}, {"A": A, "r": R}, end=3, step=0.02)
    model = model.with_settings(operator=pp.Operator("caputo", 0.8))

    def total(matrix):
        return pp.solve(model.with_values(A=matrix), times=[3]).ys.sum()

    direction = RANDOM.normal(size=A.shape)
    ends, slopes = jax.vmap(jax.value_and_grad(total))(A + 1e-6 * np.stack([direction, -direction]))
    difference = (ends[0] - ends[1]) / 2e-6
    assert (slopes.mean(axis=0) * direction).sum() == pytest.approx(float(difference), rel=1e-6)
