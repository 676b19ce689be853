import re
from pathlib import Path

import numpy as np
import pytest

from ppjax.papers import allee, resource
from ppjax.papers.drought import network
from ppjax.papers.networks.training import train

pytestmark = pytest.mark.optimised


@pytest.fixture
def reproduce(command, monkeypatch):
    """With the networks' training cut short."""
    for paper in (allee, resource, network):
        monkeypatch.setattr(paper, "train", lambda *a, **k: train(*a, **k | {"epochs": 20}))

    def run(name, *flags):
        findings = command("reproduce", name, "--out", "r", "--json", *flags).json[name]
        report = Path(findings["report"])
        text = report.read_text()
        pictures = re.findall(r"\]\((.*\.png)\)", text)
        assert pictures and sorted(pictures) == sorted(p.name for p in report.parent.glob("*.png"))
        assert not re.search(r"\bnan\b", text)
        return findings, text

    return run


@pytest.mark.slow
def test_drought(reproduce):
    findings, text = reproduce("drought")
    assert (findings["entries_exact"], findings["entries"]) == (59, 60)
    assert "| 23390, 605, 8974 | 23960, 605, 8974 |" in text and "by 43% in the stated" in text
    np.testing.assert_allclose(findings["converged"], [12634.128, 4317.4698, 75.56673], rtol=1e-4)
    trained = findings["network"]
    assert 0 < trained["test_mse"] < trained["printed_mse"]
    assert np.less(trained["rmse"]["one step"], trained["rmse"]["run on its own output"]).all()


@pytest.mark.slow
def test_warming(reproduce):
    findings, _ = reproduce("warming")
    assert findings["hopf_delta"] == pytest.approx([0.8910357, 1.4146727])
    assert 0 < findings["largest_error"] < 1e-6
    assert findings["hopf_eta"] == pytest.approx([findings["critical_order"]])


@pytest.mark.slow
def test_immigration(reproduce):
    findings, _ = reproduce("immigration")
    assert findings["papers_eigenvalue"] == pytest.approx([-0.0258, 0.1469], abs=5e-5)
    assert findings["converged_early"][4] == pytest.approx([0.57305884, 0.86064596], rel=1e-5)


@pytest.mark.slow
def test_resource(reproduce):
    findings, text = reproduce("resource")
    assert findings["converged"][0] == pytest.approx([4.8935504, 61.148529])
    assert max(findings["largest_lyapunov_change"].values()) < 0
    assert "In its equations they fall" in text
    assert 0 < findings["network_b"]["scaled"] < 1e-4


@pytest.mark.slow
def test_allee(reproduce):
    findings, _ = reproduce("allee")
    assert findings["converged"][0] == pytest.approx([0.098610049, 0.0033125894, 0.098611726])
    assert 0 < findings["network_1"]["as printed"] < 1e-4
