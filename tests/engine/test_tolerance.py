"""The true error under a tolerance, on problems whose solutions are known."""

import math

import jax
import numpy as np
import pytest
from pymittagleffler import mittag_leffler
from scipy.integrate import solve_ivp
from scipy.special import gamma

import ppjax as pp

TIMES = np.array([0.0, 0.003, 0.11, 0.7, 1.9, 3.3, 4.0])
# z = x + i y solves D^order z = (a + i b) z.
SPIRAL = pp.Model(
    {"x": "a * x - b * y", "y": "b * x + a * y"},
    {"x": 1.0, "y": 0.5},
    {"a": -1.0, "b": 0.0, "order": 0.5},
    operator=pp.Operator("caputo", "order"),
    end=4,
)
SPIRALS = [
    *((order, -1.0, 0.0) for order in (0.1, 0.3, 0.5, 0.7, 0.9, 1.0, 1.2, 1.5, 1.9)),
    *((0.8, -0.5, 6.0), (0.95, 0.0, 20.0), (1.0, -0.1, 40.0), (1.8, -60.0, 0.0), (0.5, 1.0, 1.0)),
    *((0.6, 0.8, 0.0), (1.0, 3.0, 0.0)),
    # Stiff.
    *((0.2, -30.0, 0.0), (0.5, -1e3, 0.0), (0.8, -1e5, 1e4), (1.0, -1e7, 0.0), (1.3, -1e4, 0.0)),
]
DELAYED = pp.Model(
    {"y": "-k * y(t - tau)"},
    {"y": 1.0},
    {"k": 1.0, "tau": 1.0, "order": 1.0},
    operator=pp.Operator("caputo", "order"),
    end=4,
)
DELAYS = [
    (1, 1, 1),
    (1, 2, 0.7313),
    (1, 0.3, 0.25),
    (1, -0.5, 1.7),
    (0.9, 1.5, 0.61),
    (1.4, 1, 0.9),
]
PREDATION = pp.Model(
    {"n": "n * (r - p)", "p": "p * (n - m)"}, {"n": 1.0, "p": 1.0}, {"r": 1.0, "m": 1.0}, end=60
)
# From the last three starts the prey fall to 1e-14 or below, and come back.
STARTS = [(2.0, 1.0), (8.0, 3.0), (1.0, 36.0), (20.0, 20.0), (45.0, 0.5)]


def spiral(order, a, b, times=TIMES):
    z = (1 + 0.5j) * mittag_leffler((a + 1j * b) * times**order, order, 1.0)
    return np.stack([z.real, z.imag], axis=1)


def delayed(order, k, tau, times=TIMES):
    """By the method of steps."""
    terms = [
        (-k) ** n * np.maximum(times - (n - 1) * tau, 0) ** (n * order) / gamma(n * order + 1)
        for n in range(1, 20)
    ]
    return 1 + np.sum(terms, axis=0)[:, None]


def predation(n, p, times):
    """In logarithms, where a crash is no trouble."""

    def rates(t, u):
        return [1 - math.exp(u[1]), math.exp(u[0]) - 1]

    settings = {"rtol": 3e-14, "atol": 1e-14, "max_step": 0.01, "t_eval": times}
    return np.exp(solve_ivp(rates, (0, 60), np.log([n, p]), "DOP853", **settings).y.T)


def swept(model, names, cases, **settings):
    return pp.sweep(
        model, dict(zip(names, np.transpose(cases), strict=True)), paired=True, **settings
    )


def assert_within(result, exact, sizes, rtol, most_missed=0):
    """Status 0 must be right, and a member that says it missed must say by how much."""
    errors = np.abs(result["trajectory"].values - exact).max(axis=1)
    met = result["status"].values == 0
    shares = (errors / (rtol * sizes)).max(axis=1)
    assert shares[met].max() < 1.5, shares
    assert (~met).sum() <= most_missed, result["status"].values
    assert (result["status"].values[~met] >= pp.Status.STEP_LIMIT).all()
    assert (errors[~met] < 3 * result["error"].values[~met].max(axis=1, keepdims=True)).all()


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.slow
def test_relaxation_oscillation_growth_and_stiffness(rtol):
    result = swept(SPIRAL, ("order", "a", "b"), SPIRALS, times=TIMES, rtol=rtol)
    dense = np.linspace(0, 4, 801)
    sizes = np.array([np.abs(spiral(*case, dense)).max(axis=0) for case in SPIRALS])
    assert_within(result, np.array([spiral(*case) for case in SPIRALS]), sizes, rtol)
    assert result["stiff"][-5:-1].all() and not result["stiff"][2:16].any()
    assert len(np.unique(result["step"])) > 1


@pytest.mark.optimised
@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
@pytest.mark.slow
def test_delays(rtol):
    result = swept(DELAYED, ("order", "k", "tau"), DELAYS, times=TIMES, rtol=rtol)
    sizes = np.array(
        [np.abs(delayed(*case, np.linspace(0, 4, 401))).max(axis=0) for case in DELAYS]
    )
    assert_within(result, np.array([delayed(*case) for case in DELAYS]), sizes, rtol)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
@pytest.mark.slow
def test_populations_that_crash(rtol):
    times = np.linspace(0, 60, 1201)
    exact = np.array([predation(*start, times) for start in STARTS])
    assert (exact[2:, :, 0].min(axis=1) < 1e-14).all()
    result = swept(PREDATION, ("n", "p"), STARTS, times=times, rtol=rtol)
    assert_within(result, exact, exact.max(axis=1), rtol, most_missed=3 * (rtol < 1e-6))


def test_extremes_means_and_crossings_lie_between_steps():
    model = pp.Model({"x": "-w * y", "y": "w * x"}, {"x": 1.0, "y": 0.0}, {"w": 1.0}, end=20)
    w, events = np.array([0.9, 3.7, 11.3]), {"down": pp.first_crossing(model, "x", below=0.3)}
    result = pp.sweep(model, {"w": w}, rtol=1e-8, transient=7.13, reductions=events)
    mean = (np.sin(20 * w) - np.sin(7.13 * w)) / (w * (20 - 7.13))
    np.testing.assert_allclose(result["mean"].sel(state="x"), mean, atol=1e-8)
    np.testing.assert_allclose([result["max"], -result["min"]], 1, atol=1e-8)
    np.testing.assert_allclose(result["down"], np.arccos(0.3) / w, atol=2e-7)


@pytest.mark.slow
def test_caputo_at_order_one_needs_no_memory_unless_the_order_varies():
    plain, varied = (
        pp.sweep(SPIRAL.with_values(order=1.0), vary, times=TIMES, rtol=1e-6)["trajectory"]
        for vary in ({"a": [-1.0]}, {"order": [1.0, 0.5]})
    )
    np.testing.assert_allclose(plain[0], spiral(1.0, -1.0, 0.0), atol=1e-6)
    np.testing.assert_allclose(varied[1], spiral(0.5, -1.0, 0.0), atol=1e-6)


def test_a_member_does_not_depend_on_its_neighbours():
    cases = [(0.8, -0.5, 6.0), (1.0, -0.1, 40.0), (0.5, -1e3, 0.0)]
    few, many = (
        swept(SPIRAL, ("order", "a", "b"), own, times=TIMES, rtol=1e-6)
        for own in (cases * 6, cases + SPIRALS)
    )
    assert few.isel(member=slice(3)).equals(many.isel(member=slice(3)))


def mittag(order, z):
    return mittag_leffler(np.asarray(z, complex), order, 1.0).real


VARYING = "(0.6 + 0.3 * sin(2 * t))"
OPERATORS = {
    "caputo-fabrizio": (
        pp.Operator("caputo-fabrizio", 0.7),
        "-y",
        lambda t: np.exp(-0.7 * t / 1.3),
    ),
    "atangana-baleanu": (
        pp.Operator("atangana-baleanu", 0.6),
        "-y",
        lambda t: mittag(0.6, -0.6 / 1.4 * t**0.6),
    ),
    "fractal": (pp.Operator(fractal=0.6), "-y", lambda t: np.exp(-(t**0.6))),
    "derivative form": (
        pp.Operator("caputo", VARYING),
        f"gamma(1.95) / gamma(1.95 - {VARYING}) * t^(0.95 - {VARYING}) + 1 + t^0.95 - y",
        lambda t: 1 + t**0.95,
    ),
    "integral form": (
        pp.Operator("caputo", VARYING, "integral"),
        f"2 + t^{VARYING} / gamma(1 + {VARYING}) - y",
        lambda t: 1 + t ** (0.6 + 0.3 * np.sin(2 * t)) / gamma(1.6 + 0.3 * np.sin(2 * t)),
    ),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.slow
def test_the_other_operators(name):
    operator, equation, exact = OPERATORS[name]
    model = pp.Model({"y": equation}, {"y": 1.0}, operator=operator, end=4, rtol=1e-6)
    solution = pp.solve(model, times=TIMES)
    assert solution.status == 0 and solution.step > 4 / 5000
    np.testing.assert_allclose(solution.ys[:, 0], exact(TIMES), atol=1e-6 * exact(TIMES).max())


def test_in_space_it_bounds_the_error_in_time():
    model = pp.Model(
        {"u": "-u / 2"},
        {"u": "cos(pi * x)"},
        operator=pp.Operator("caputo", 0.7),
        space=pp.Space("neumann", x=(1.0, 64)),
        diffusion={"u": 0.3},
        end=4,
    )
    solution = pp.solve(model, times=TIMES)
    rate = 0.5 + 0.3 * (128 * math.sin(math.pi / 128)) ** 2
    exact = mittag(0.7, -rate * TIMES**0.7)[:, None] * solution.ys[0]
    assert solution.status == 0 and not solution.stiff
    np.testing.assert_allclose(solution.ys[:, 0], exact, atol=1e-6)


def test_warming_to_nine_digits():
    """By a spectral method of 22 stages, and confirmed by RADAU5 on a sum of exponentials."""
    wanted = {
        (0.8, 20): [0.5741157486584524, 1.300561412557818, 1.796859577756829],
        (0.9, 20): [0.3739614979830697, 1.579146207771904, 1.906748993070071],
        (0.98, 20): [0.8402845324525705, 0.3112519412552626, 1.266244656461403],
        (0.9, 100): [0.5897148273091131, 1.353890350762732, 1.941890625914484],
        (0.98, 100): [0.01949672805173431, 1.579809674483396, 1.643944387905285],
    }
    for (eta, end), state in wanted.items():
        model = pp.load_model("warming").with_values(eta=eta)
        solution = pp.solve(model, end=end, times=[end], rtol=1e-10)
        assert solution.status == 0
        np.testing.assert_allclose(solution.ys[0], state, rtol=0, atol=1e-9)


@pytest.mark.optimised
@pytest.mark.slow
def test_chaos_rounding_and_the_limit_on_work_keep_their_best_result():
    equations = {"x": "10 * (y - x)", "y": "x * (r - z) - y", "z": "x * y - 8 / 3 * z"}
    lorenz = pp.Model(equations, {"x": -5.0, "y": -7.0, "z": 20.0}, {"r": 28.0}, end=100)
    chaotic = pp.solve(lorenz)
    # Rounding grows to 1e-6 in about log(1e9) / 0.9 units of time.
    assert chaotic.status == pp.Status.CHAOTIC and 12 < chaotic.agrees_until < 35
    assert np.isfinite(chaotic.ys).all() and (chaotic.error < 60).all()
    assert "smaller step" not in pp.Status.CHAOTIC.message

    limited = pp.solve(lorenz.with_values(r=10.0), max_steps=8192, rtol=1e-6, end=300)
    settled = pp.solve(lorenz.with_values(r=10.0), end=300)
    assert (limited.status, settled.status) == (pp.Status.STEP_LIMIT, 0)
    assert np.abs(limited.ys - settled.ys).max() < 3 * limited.error.max()

    # The third state is rounding alone.
    noise = lorenz.with_settings(equations={"x": "-y", "y": "x", "z": "(x + y) - x - y"}, end=10)
    assert pp.solve(noise.with_values(z=0.0), atol=1e-12, rtol=1e-6).status == 0
    lost = pp.solve(
        noise.with_settings(equations={"x": "-y", "y": "x", "z": "x^2 + y^2 - 74"}).with_values(
            z=0.0
        )
    )
    assert lost.status == pp.Status.ROUNDING_LIMIT


def test_a_blow_up_is_a_failure_at_any_step():
    solution = pp.solve(pp.Model({"y": "y^2"}, {"y": 1.0}, end=2), times=[0.5, 2])
    assert solution.status in (pp.Status.NOT_FINITE, pp.Status.NEWTON_FAILED)
    assert solution.ys[0, 0] == pytest.approx(2) and np.isnan(solution.ys[1, 0])


def test_under_jit_vmap_and_both_modes_of_differentiation():
    def end(values):
        model = SPIRAL.with_values(order=values[0], a=values[1], b=values[2])
        solution = pp.solve(model, times=[0.7, 3.3], rtol=1e-6, max_steps=2**14)
        return solution.ys[:, 0].sum(), solution

    def exact(values):
        return spiral(*values, np.array([0.7, 3.3]))[:, 0].sum()

    points = np.array([(0.8, -0.5, 6.0), (1.0, -0.1, 40.0), (0.5, -1e3, 0.0)])
    moves = 1e-5 * np.eye(3)
    wanted = [[(exact(p + move) - exact(p - move)) / 2e-5 for move in moves] for p in points]
    slopes, solutions = jax.jit(jax.vmap(jax.grad(end, has_aux=True)))(points)
    assert solutions.status.tolist() == [0, 0, 0] and solutions.stiff.tolist() == [0, 0, 1]
    np.testing.assert_allclose(
        solutions.ys[..., 0].sum(axis=1), list(map(exact, points)), atol=2e-6
    )
    np.testing.assert_allclose(slopes, wanted, rtol=2e-4, atol=1e-7)


def test_forward_mode_through_a_python_function_that_closes_over_a_tracer():
    def end(k):
        model = pp.Model(lambda t, y, p: -k * y, {"y": 1.0}, end=2, method="adams6")
        return pp.solve(model, times=[1.3], rtol=1e-6).ys[0, 0]

    assert float(jax.jacfwd(end)(0.7)) == pytest.approx(-1.3 * math.exp(-0.91), rel=1e-6)


def test_a_new_end_or_step_is_no_new_program(caplog):
    model = pp.load_model("lotka-volterra")
    pp.solve(model, end=20.0, step=0.01)
    with jax.log_compiles():
        for end, step in [(21.0, 0.01), (20.0, 0.004), (33.3, 0.017)]:
            solution = pp.solve(model.with_settings(end=end), step=step)
            assert (
                np.asarray(solution.ts)[-1] == end
                and len(solution.ys) == math.ceil(end / step - 1e-9) + 1
            )
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"rtol": 0}, "smallest that can be met is 1e-12"),
        ({"rtol": -1e-6}, "smallest that can be met is 1e-12"),
        ({"rtol": 1e-15}, "smallest that can be met is 1e-12"),
        (
            {"rtol": 1e-6, "precision": "float32"},
            "in float32 the smallest that can be met is 0.0001",
        ),
        ({"atol": -1}, "atol: must be zero or more"),
        ({"atol": 0}, "alone it must be positive"),
        ({"max_steps": 4096}, "Give rtol too"),
        ({"method": "adams6", "memory_tolerance": 0}, "no full sum"),
    ],
)
def test_a_tolerance_that_cannot_be_met_is_refused(settings, words):
    with pytest.raises(pp.InputError, match=words):
        pp.solve(pp.load_model("warming"), **settings)
