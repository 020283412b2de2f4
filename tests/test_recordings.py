"""Downloads, against a server on loopback, and the real recordings against reference values."""

import hashlib
import json
import os
import socket
import threading
from dataclasses import replace
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_hess3

import lagfit
import problems
from benchmarks.peers.densities import herg_numpy
from lagfit.models.sbml.collection import published_problems
from lagfit.published.recordings import recording
from lagfit.series.grid import Grid
from lagfit.workflow.fit import fit_problem
from lagfit.workflow.options import Options
from lagfit.workflow.prepare import prepare

CONTENT = b"1,2\n3,4\n"
HERG = ["g_kr", *(f"p{i}" for i in range(1, 9))]
# Computed independently of lagfit. The AR(1) values joined the samples across the masked gaps.
LEI_IID = [59538, 0.146, 55.5, 0.0219, 51.3, 141, 18.2, 8.02, 29.7]
LEI_AR1 = [59040, 0.147, 55.8, 0.0221, 51.3, 158, 20.1, 8.99, 28.0]
LEI_VIR = [8.7, 9.7, 8.6, 9.3, 9.7, 8.0, 5.0, 8.1, 6.2]
KEMP_MODES = {
    1: [83430, 7.74, 79.6, 0.0465, 58.9, 309, 21.4, 92.1, 17.3],
    5: [80400, 17.7, 86.2, 0.019, 58.0, 365, 14.7, 32.6, 27.3],
}
KEMP_RMS = {1: 45.6, 2: 27.2, 3: 34.5, 4: 64.2, 5: 53.4}
FERRICYANIDE = pd.DataFrame(
    {
        "value": [0.010065, 0.21442, 0.5264, 1.7061e-5, 9.014992],
        "error": [1.6e-5, 4.6e-5, 1.0e-3, 4.6e-8, 1.1e-5],
    },
    ["k0", "e0", "alpha", "c_dl", "frequency"],
)


@pytest.fixture
def refusals(monkeypatch):
    """The statuses with which the server answers before it gives the file."""
    monkeypatch.setattr("lagfit.published.download.PAUSES", (0.01, 0.01))
    return []


@pytest.fixture
def served(refusals, tmp_path, monkeypatch):
    """A small stand-in recording, the file that a loopback server has for it, and its requests."""
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

        def do_GET(self):
            if not refusals:
                return super().do_GET()
            self.send_error(refusals.pop(0))

    source = tmp_path / "server" / "voltammetry" / "data.csv"
    source.parent.mkdir(parents=True)
    source.write_bytes(CONTENT)
    with HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path / "server")) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.delenv("LAGFIT_RECORDINGS", raising=False)
        monkeypatch.setenv("LAGFIT_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("LAGFIT_RECORDINGS_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield (
            replace(recording("fe-gc01"), files={"data.csv": hashlib.sha256(CONTENT).hexdigest()}),
            source,
            requests,
        )
        server.shutdown()


def test_a_download_is_cached_and_repaired(served):
    small, _, requests = served
    (path,) = small.fetch()
    small.fetch()
    assert (path.read_bytes(), requests) == (CONTENT, ["/voltammetry/data.csv"])
    path.write_bytes(b"damaged")
    assert small.fetch()[0].read_bytes() == CONTENT


def test_a_download_with_the_wrong_hash_is_discarded(served):
    small, source, _ = served
    source.write_bytes(b"something else")
    with pytest.raises(lagfit.RecordingUnavailable, match="published hash"):
        small.fetch()
    assert not small.present


def test_a_download_is_tried_again(served, refusals):
    refusals += [429, 503]
    assert served[0].fetch()[0].read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("status", "tries", "said"), [(429, 3, "too many requests"), (404, 1, "answered HTTP 404")]
)
def test_a_refusal_is_not_blamed_on_the_network(status, tries, said, served, refusals):
    refusals += [status] * 5
    with pytest.raises(lagfit.RecordingUnavailable, match=said) as caught:
        served[0].fetch()
    assert len(served[2]) == tries
    assert "network" not in str(caught.value).rpartition(")")[2]


def test_a_folder_that_cannot_be_written_is_named(served):
    served[0].location.write_text("a file in the way")
    with pytest.raises(lagfit.RecordingUnavailable, match=r"cannot save .* set LAGFIT_CACHE"):
        served[0].fetch()


def test_a_petab_problem_is_downloaded_by_name(served, tmp_path, monkeypatch):
    folder = tmp_path / "server" / "benchmarks" / "Boehm_JProteomeRes2014"
    folder.mkdir(parents=True)
    files = sorted(problems.write(folder)[0].parent.iterdir(), key=lambda p: p.suffix != ".yaml")
    digests = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files}
    stand_in = {folder.name: replace(published_problems()[folder.name], digests=digests)}
    monkeypatch.setattr("lagfit.models.sbml.collection.published_problems", lambda: stand_in)
    monkeypatch.delenv("LAGFIT_PETAB", raising=False)
    monkeypatch.setenv("LAGFIT_PETAB_URL", os.environ["LAGFIT_RECORDINGS_URL"])
    assert lagfit.evaluate(folder.name) == lagfit.evaluate(files[0])
    assert len(served[2]) == len(files)


def test_offline(served, cli, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("LAGFIT_RECORDINGS_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        status, _, err = cli("recordings", "fetch", "fe-gc01")
    assert (status, err.count("\n")) == (2, 1)
    assert "set LAGFIT_RECORDINGS" in err
    assert cli("recordings", "list")[1].count("not downloaded") == 8


def test_a_local_folder_is_checked_and_never_changed(served, monkeypatch):
    small, source, requests = served
    monkeypatch.setenv("LAGFIT_RECORDINGS", str(source.parents[1]))
    assert small.fetch() == [source]
    source.write_bytes(b"edited")
    with pytest.raises(lagfit.InputError, match="published hash"):
        small.fetch()
    assert (source.read_bytes(), requests) == (b"edited", [])


@pytest.mark.recordings
@pytest.mark.parametrize("cell", KEMP_RMS)
def test_kemp_optima(cell):
    found = lagfit.residuals("herg", f"kemp-{cell}", every=10)
    assert np.sqrt(np.mean(found["residual"] ** 2)) == pytest.approx(KEMP_RMS[cell], rel=0.015)
    if cell in KEMP_MODES:
        np.testing.assert_allclose(
            list(found.attrs["optimum"].values()), KEMP_MODES[cell], rtol=0.03
        )


def laplace_variances(problem, start, rho):
    """By a hERG solver that shares no code with Stan's, under AR(1) noise without gaps.

    The curvature is taken at the optimum: beside a narrow, bent ridge it is quite different.
    """

    def innovations(change):
        return lfilter([1, -rho], 1, problem.observed - curve(start * np.exp(change)))

    def deviance(change):
        left = innovations(change)
        return len(left) / 2 * np.log(left @ left)

    curve = herg_numpy(problem)
    best = least_squares(innovations, np.zeros(len(start)), method="lm", ftol=1e-11).x
    return np.diag(np.linalg.inv(approx_hess3(best, deviance, 1e-4))) * (start * np.exp(best)) ** 2


@pytest.mark.recordings
@pytest.mark.long
def test_lei_matches_the_reference_when_its_gaps_are_joined_likewise():
    options = Options(noise="ar1", method="laplace", engine="embedded", search="lazy")
    problem = prepare("herg", "lei-a13", options)
    (series,) = problem.dataset.series
    joined = replace(
        series, grid=Grid(series.time, np.arange(len(series.time)), series.grid.interval, True)
    )
    result = fit_problem(
        replace(problem, dataset=replace(problem.dataset, series=[joined])).starting_at(
            {}, count=3
        ),
        options,
    )
    table = result.table()
    assert result.summary["observations"] == pytest.approx(76_270, abs=5)
    np.testing.assert_allclose(table["iid_estimate"], LEI_IID, rtol=0.005)
    np.testing.assert_allclose(table["estimate"], LEI_AR1, rtol=0.015)
    # The reference's VIRs have Monte Carlo error of their own, so the close check is with NumPy.
    np.testing.assert_allclose(table["vir"], LEI_VIR, rtol=0.35)
    iid, ar1 = (
        laplace_variances(problem, np.array(start), rho)
        for start, rho in [(LEI_IID, 0), (LEI_AR1, 0.816)]
    )
    np.testing.assert_allclose(table["vir"], ar1 / iid, rtol=0.1)
    np.testing.assert_allclose(
        result.parameters().loc[["rho", "sigma"], "median"], [0.816, 14.5], rtol=0.005
    )


@pytest.mark.recordings
def test_ferricyanide_optimum_and_discretisation():
    def optimum(**settings):
        found = lagfit.residuals(
            "voltammetry", "fe-gc01", priors={"r_u": "uniform(0, 1e-6)"}, settings=settings
        )
        return found, pd.Series(found.attrs["optimum"])[FERRICYANIDE.index]

    residuals, ours = optimum()
    assert len(residuals) == 24_760
    assert (np.abs(ours - FERRICYANIDE["value"]) < FERRICYANIDE["error"]).all()
    assert (np.abs(ours - optimum(refine=2, modes=30)[1]) < FERRICYANIDE["error"] / 2).all()
    assert residuals["residual"].autocorr() == pytest.approx(0.615, abs=0.01)


@pytest.mark.slow
@pytest.mark.recordings
@pytest.mark.parametrize("cell", KEMP_RMS)
def test_kemp_cells_converge(cell):
    result = lagfit.fit(
        "herg", f"kemp-{cell}", every=10, noise="ar1", engine="embedded", search="lazy"
    )
    assert result.converged
    assert result.parameters("iid").loc["sigma", "median"] == pytest.approx(
        KEMP_RMS[cell], rel=0.015
    )


@pytest.mark.slow
@pytest.mark.recordings
def test_the_whole_of_lei_a13(cli, tmp_path):
    status = cli(
        "fit",
        "herg",
        "lei-a13",
        "--noise",
        "ar1",
        "--noise",
        "arma11",
        "--out",
        tmp_path,
        "--engine",
        "embedded",
    )[0]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (status, summary["selected"]) == (0, "arma11")
    np.testing.assert_allclose(
        [summary["fits"]["iid"]["parameters"][name]["median"] for name in HERG], LEI_IID, rtol=0.005
    )
    assert any("ar1 is itself overconfident" in warning for warning in summary["warnings"])


@pytest.mark.slow
@pytest.mark.recordings
def test_the_whole_of_fe_gc01():
    result = lagfit.fit("voltammetry", "fe-gc01", noise=["ar1", "arma11"], engine="embedded")
    medians = result.parameters("iid")["median"][FERRICYANIDE.index]
    assert result.converged
    assert (np.abs(medians - FERRICYANIDE["value"]) < FERRICYANIDE["error"]).all()
    assert result.table("ar1")["vir"][FERRICYANIDE.index].between(3.3, 5.7).all()
    assert any("cannot identify r_u" in warning for warning in result.warnings)
