"""What lagfit relies on in its libraries, and what it has to shield users from."""

import os
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import bridgestan
import numpy as np
import pytest
import stanli
import yaml
from scipy.special import softmax

import lagfit
from cases import QUICK, fading
from lagfit.inference.bridge import Bridge
from lagfit.numerics.pareto import pareto_smoothed

ROOT = Path(__file__).parents[1]


def test_as_on_windows_a_fit_downloads_nothing(monkeypatch):
    calls = []
    monkeypatch.setattr(bridgestan.compile, "IS_WINDOWS", True)
    monkeypatch.setattr(bridgestan.compile, "get_bridgestan_path", lambda: calls.append("download"))
    data = lagfit.simulate("constant", times="1:50:50")
    assert lagfit.fit("constant", data, noise="iid", **QUICK).converged
    assert calls == []


@pytest.mark.filterwarnings("error")
def test_another_bridgestan_and_a_new_program_make_no_noise(monkeypatch, capfd):
    monkeypatch.setattr(bridgestan.model, "__version_info__", (2, 7, 0))
    assert len(lagfit.simulate(fading(10), times="1:50:50")) == 50
    other = lagfit.Model(parameters={"unseen": "normal(0, 1)"}, outputs={"y": "unseen * t"})
    lagfit.simulate(other, times="1:50:50")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("warmup", [50, 100])
def test_the_embedded_stan_keeps_the_metric_in_a_short_warm_up(warmup):
    model = stanli.Model(stan_code="parameters { vector[2] x; } model { x ~ std_normal(); }")
    metric = np.array([[2.0, 0.5], [0.5, 3.0]])
    fit = model.sample(
        chains=1, warmup=warmup, samples=5, metric="dense_e", inv_metric=metric, refresh=0
    )
    np.testing.assert_array_equal(fit.inv_metric[0], metric)


def test_a_fit_needs_no_home_that_it_can_write_to(tmp_path):
    (tmp_path / "home").write_text("not a folder, which stops even root")
    own = {k: v for k, v in os.environ.items() if k != "LAGFIT_CACHE"}
    own |= dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(tmp_path / "home"))
    code = (
        "import lagfit; data = lagfit.simulate('constant', times='1:50:50');"
        "assert lagfit.fit('constant', data, noise='iid', engine='embedded').converged"
    )
    run = subprocess.run([sys.executable, "-c", code], env=own, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("low", [0, 500])
def test_laplace_weights_that_have_no_tail(low):
    log_weights = np.r_[np.full(low, -1.0), np.zeros(1024 - low)]
    weights, k_hat = pareto_smoothed(log_weights)
    np.testing.assert_allclose(weights, softmax(log_weights))
    assert k_hat < 0.5


def test_the_package_has_one_version_and_a_citation():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert version("lagfit") == lagfit.__version__
    assert "version" not in {*project, *citation}
    assert citation["preferred-citation"]["doi"] in (ROOT / "README.md").read_text(encoding="utf-8")


def test_results_and_diagnose_need_no_stanli_and_doctor_says_that_it_is_missing(tmp_path):
    (tmp_path / "stanli.py").write_text("raise OSError('GLIBC_2.28 not found')")
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); import lagfit, numpy;"
        "print(lagfit.load(sys.argv[2]), lagfit.diagnose(numpy.sin(numpy.arange(99) ** 2)));"
        "from lagfit.cli import main;"
        "main(['doctor']); sys.exit(main(['simulate', 'logistic']))"
    )
    stored = min((ROOT / "tests" / "stored").glob("*/summary.json")).parent
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path, stored], capture_output=True, text=True
    )
    said = "the embedded Stan cannot be loaded (GLIBC_2.28 not found)"
    assert "corrected 95%" in run.stdout and f"failed: {said}" in run.stdout, run.stderr
    assert run.returncode == 2 and said in run.stderr and "Traceback" not in run.stderr


def test_stanlis_sampler_asks_its_interrupt_watch_whether_to_stop(monkeypatch):
    class Impatient(stanli._InterruptWatch):
        def __init__(self):
            super().__init__()
            assert not self.tripped
            self.poll = stanli._SamplePollCallback(lambda _: 1)

        def raise_interrupt(self):
            raise TimeoutError

    model = stanli.Model(stan_code="parameters { real x; } model { x ~ std_normal(); }")
    monkeypatch.setattr(stanli, "_InterruptWatch", Impatient)
    with pytest.raises(TimeoutError):
        model.sample(chains=1, samples=1_000_000, refresh=0)


def test_bridgestans_handles_give_its_own_values_errors_and_prints():
    code = 'parameters { real x; } model { print(""); if (x > 9) reject("far"); x ~ std_normal(); }'
    model, heard = stanli.bridgestan_model(stan_code=code, capture_stan_prints=False), []
    listener = bridgestan.model.c_print_callback(lambda *_: heard.append(1))
    model._set_print_callback(listener, None)
    try:
        value, gradient = Bridge(model).log_density_gradient(np.array([2.0]))
        with pytest.raises(RuntimeError, match="far"):
            Bridge(model).log_density(np.array([10.0]))
    finally:
        model._set_print_callback(bridgestan.model.c_print_callback(), None)
    assert (value, gradient[0]) == (-2, -2) and heard
    assert callable(bridgestan.model.windows_dll_path_setup)
