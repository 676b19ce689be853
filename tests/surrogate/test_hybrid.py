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
    assert result.root_mean_square < 0.022
    visited = np.linspace(ys[:, 0].min(), ys[:, 0].max(), 30)
    np.testing.assert_allclose(
        visited * result.model.values["term"](visited), sigmoid(visited), 0.06
    )
    with pytest.raises(pp.InputError, match="none of these is a network"):
        pp.train_hybrid(model, data, "m")
