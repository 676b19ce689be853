"""What can be shown of a GPU without one: programs lower for CUDA, and lower soundly."""

import jax
import numpy as np
import pytest

import ppjax as pp
from ppjax.engine.execute import execute
from ppjax.ensemble.design import make_design
from ppjax.ensemble.task import each_in_tile, make_task

CASES = {
    "ordinary": ("resource", "f", {}),
    "caputo": ("warming", "eta", {}),
    "variable order": ("drought", "A", {}),
    "fractal caputo-fabrizio": ("immigration", "kappa1", {}),
    "atangana-baleanu": ("warming", "eta", {"operator": pp.Operator("atangana-baleanu", "eta")}),
    "delays": ("allee", "tau1", {}),
    "space": ("resource-diffusion", "d11", {}),
}


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] * (c != "caputo")) for c in CASES]
)
def test_a_sweep_and_its_gradient_lower_for_cuda(case, lowered_for_cuda):
    name, varied, settings = CASES[case]
    model = pp.load_model(name).with_settings(**settings)
    task = make_task(model, make_design({varied: [0.9]}), precision="float32")

    def total(values):
        program, extent = task.plan.program(), task.plan.extent()
        run = each_in_tile({varied: values}, model, execute, program, extent, task.output)
        return run.ys.sum() + run.reduced[-1].sum()

    with jax.enable_x64(False):
        products = lowered_for_cuda(jax.value_and_grad(total), np.full(4096, 0.9, np.float32))
    assert bool(products) == (case in ("caputo", "variable order", "atangana-baleanu", "space"))


@pytest.mark.slow
def test_a_community_with_every_kind_of_past_lowers_for_cuda(lowered_for_cuda):
    model = pp.Model(
        {"x": "x * (1 - A @ past(x, 1, 6) - x(t - k * x[0]))"},
        {"x": [0.1] * 12},
        {"A": np.eye(12), "k": 1},
        operator=pp.Operator("caputo", 0.8, tempering="k"),
    )

    def total(ks):
        return jax.vmap(lambda k: pp.solve(model.with_values(k=k), end=2, step=0.1).ys)(ks).sum()

    assert lowered_for_cuda(jax.value_and_grad(total), np.ones(64))


def test_a_solve_under_a_tolerance_lowers_for_cuda_with_its_check_for_damping(lowered_for_cuda):
    model = pp.load_model("lotka-volterra")

    def end(eta):
        solution = pp.solve(model.with_values(eta=eta), times=[20], rtol=1e-6)
        return solution.ys, solution.status

    assert lowered_for_cuda(jax.vmap(end), np.full(4096, 0.9))
