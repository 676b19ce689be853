import numpy as np
import pytest

import ppjax as pp


def predation(response, **values):
    def rates(t, y, p):
        eaten = y[1] * response(p, y[0])
        return [y[0] * (1 - y[0] / 3) - eaten, eaten - p.m * y[1]]

    operator = pp.Operator("caputo", "eta")
    return pp.Model(rates, {"prey": 2.5, "predator": 0.3}, values, operator=operator, step=0.1)


@pytest.mark.slow
def test_a_hidden_functional_response_is_recovered_with_the_order_and_a_rate():
    def sigmoid(prey):
        return prey**2 / (0.5 + prey**2)

    times = np.linspace(0, 30, 61)
    ys = pp.solve(predation(lambda p, x: sigmoid(x), m=0.35, eta=0.9), end=30, times=times).ys
    noisy = ys * np.exp(0.02 * np.random.default_rng(0).normal(size=ys.shape))
    term = pp.NeuralTerm([(0, 3)], size=0.5)
    model = predation(lambda p, x: x * p.term(x), term=term, m=0.5, eta=1.0)
    data = {"t": times, "prey": noisy[:, 0], "predator": noisy[:, 1]}
    result = pp.train_hybrid(model, data, ["term", "m", "eta"], noise="lognormal")
    assert result.estimates == pytest.approx({"m": 0.35, "eta": 0.9}, rel=0.03)
    assert result.root_mean_square == pytest.approx(0.02, rel=0.1)
    visited = np.linspace(ys[:, 0].min(), ys[:, 0].max(), 30)
    np.testing.assert_allclose(
        visited * result.model.values["term"](visited), sigmoid(visited), 0.06
    )
    with pytest.raises(pp.InputError, match="none of these is a network"):
        pp.train_hybrid(model, data, "m")


@pytest.mark.parametrize("noise", ["normal", "lognormal"])
def test_stated_errors_weigh_the_data_as_in_a_weighted_mean(noise):
    # The state stays at its initial value, whose best estimate is a weighted mean.
    unused = {"term": pp.NeuralTerm([(0, 1)], width=1)}
    model = pp.Model(lambda t, y, p: [0 * p.term(y[0])], {"n": 3.0}, unused, step=0.5, method="rk4")
    values, errors = np.array([2, 2.2, 6, 1.9]), np.array([0.1, 0.2, 3, 0.1])
    data = pp.read_data({"t": range(4), "n": values, "se": errors}, model, errors={"n": "se"})
    trained = pp.train_hybrid(model, data, "term,n", noise=noise, steps=30, weight_decay=0)
    if noise == "normal":
        wanted = np.average(values, weights=errors**-2)
        misses = (values - wanted) / values.std()
    else:
        wanted = np.exp(np.average(np.log(values), weights=1 / np.log1p((errors / values) ** 2)))
        misses = np.log(values / wanted)
    assert trained.estimates["n"] == pytest.approx(wanted, rel=1e-4)
    assert trained.root_mean_square == pytest.approx(np.sqrt(np.mean(misses**2)), rel=1e-3)


def test_a_hybrid_that_ends_in_doubt_says_so():
    # The implicit method holds still a mode that grows far too fast for the step.
    model = pp.Model(
        lambda t, y, p: [-p.term(y[0]), 500 * y[1]],
        {"n": 1.0, "m": 1e-3},
        {"term": pp.NeuralTerm([(0, 1)], width=1)},
        step=0.05,
        method="l1",
    )
    with pytest.warns(pp.PpjaxWarning, match="trained networks, the step is too long"):
        trained = pp.train_hybrid(model, {"t": [0, 1, 2], "n": [1, 0.7, 0.4]}, "term", steps=10)
    assert not trained.failed_solves
