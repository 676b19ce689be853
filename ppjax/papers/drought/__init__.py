"""Alqahtani and Jeelani (2026): variable-order Caputo."""

import numpy as np

from ppjax.engine.solve import solve
from ppjax.model.reading import load_model
from ppjax.papers.common import report_equilibria, report_well_posedness
from ppjax.papers.drought.network import report_one_step_network
from ppjax.papers.drought.studies import report_studies
from ppjax.papers.drought.tables import report_tables
from ppjax.papers.report import Report


def build(report: Report) -> None:
    model = load_model("drought")
    report.text(
        "# drought",
        'Alqahtani and Jeelani (2026), "A neural network framework for simulating drought '
        'impacts on predator-prey dynamics".',
    )
    times, series = report_tables(report, model)
    report_studies(report, times, series)
    report.text("## Equilibria")
    report_equilibria(report, model)
    report_well_posedness(report, model, np.asarray(solve(model).ys))
    if report.with_networks:
        report_one_step_network(report, model.states, times, series["paper's procedure"])
