import json
import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest

import lagfit

BAD = {
    "fit logistic missing.csv": "there is no file missing.csv",
    "fit logistic word.csv": "line 4: 'oops'",
    "fit logistic few.csv": "too few points",
    "fit logistic flat.csv": "is constant",
    "fit logistic good.csv --noise pink": "unknown noise model 'pink'",
    "fit logistic good.csv --noise ar1 --fix rho=1.2": "not stationary",
    "fit logistic good.csv --noise ma1 --fix phi=-1": "not invertible",
    "fit logistic good.csv --noise ar1 --fix phi=0.2": "no noise coefficient",
    "fit logistic good.csv --noise arma(2,0) --fix rho1=0.2": "fix all of",
    "fit logistic good.csv --prior k=normal(0,1)": "no parameter",
    "fit logistic good.csv --prior r=normal(0)": "normal(mean, sd)",
    "fit logistic good.csv --set solvr=closed": "did you mean 'solver'",
    "fit logistic good.csv --start r=-1": "keep it between",
    "fit logistic good.csv --every 0": "1 or more",
    "fit logistic good.csv --every 90": "too few points",
    "fit logistic good.csv --seed -1": "0 or more",
    "fit logistic good.csv --engine gpu": "unknown engine",
    "fit logistic good.csv --out good.csv": "not a folder",
    "fit logistic .": "cannot read",
    "fit logistic uneven.csv --noise arma11": "car1",
    "fit logistic exact.csv --set solver=closed": "exactly",
    "fit logistc good.csv": "unknown model",
    "fit herg good.csv": "--time-unit",
    "fit voltammetry good.csv": "scan_rate",
    "fit": "required",
    "vir --ar 1": "not stationary",
    "vir --ar 0.7 --ar 0.7": "not stationary",
    "vir --ar nan": "finite",
    "vir --ma 0.5 --model logistic --form initial-state": "AR(1)",
    "simulate logistic --noise ar1 --param rho=1.5": "not stationary",
    "simulate logistic --noise ar1": "needs a value for rho",
    "simulate logistic --param rh0=0.5": "no parameter",
    "simulate logistic --times 5:1:10": "increasing",
    "simulate logistic --out good.csv": "is not synthetic data",
    "diagnose flat.csv": "is constant",
    "recordings fetch lei": "unknown recording",
    "study fig-99": "unknown study",
}


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = np.arange(40.0)
    curve = 50 / (1 + 49 * np.exp(-0.3 * time))
    good = np.c_[time, curve + np.random.default_rng(0).normal(size=40)]
    tables = {"good": good, "few": good[:3], "flat": good * [1, 0], "exact": np.c_[time, curve]}
    for name, table in (tables | {"uneven": np.c_[time**1.5, good[:, 1]]}).items():
        np.savetxt(f"{name}.csv", table, delimiter=",", header="time,value", comments="")
    (tmp_path / "word.csv").write_text(
        "time,value\n0,1\n1,2\n2,oops\n" + "".join(f"{i},{i}\n" for i in range(3, 20))
    )


@pytest.mark.parametrize("command", BAD)
def test_bad_input_is_one_line_and_status_2(command, cli, files, tmp_path):
    needs_out = command.startswith("fit ") and "--out" not in command
    status, out, err = cli(*command.split(), *["--out", "result"] * needs_out)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert BAD[command] in err
    assert not (tmp_path / "result").exists()


def test_simulate_then_fit(cli, tmp_path):
    data = tmp_path / "synthetic.csv"
    assert (
        cli("simulate", "constant", "--noise", "ar1", "--param", "rho=0.7", "--out", data)[0] == 0
    )
    status, out, err = cli(
        "fit",
        "constant",
        data,
        "--out",
        tmp_path / "r",
        "--engine",
        "embedded",
        "--likelihood",
        "conditional",
    )
    assert status == 0
    assert all(
        part in out
        for part in [
            "synthetic data",
            "took time from 'time'",
            "corrected 95%",
            "too narrow",
            "report.html",
        ]
    )
    assert "sampling ar1" in err
    assert lagfit.load(tmp_path / "r").summary["likelihood"] == "conditional"


def test_status_3_still_writes_the_results(cli, files):
    status, out, _ = cli(
        "fit",
        "logistic",
        "good.csv",
        "--out",
        "r",
        "--draws",
        20,
        "--attempts",
        1,
        "--engine",
        "embedded",
    )
    assert status == 3
    assert "did not converge" in out
    assert not lagfit.load("r").converged


def test_vir(cli):
    assert cli("vir", "--ar", 0.9, "--json")[1] == '{"vir": 19.0}\n'
    assert json.loads(cli("vir", "--ar", 0.5, "--ma", -0.5, "--json")[1]) == {"vir": 1.0}
    sandwich = json.loads(
        cli("vir", "--ar", 0.9, "--model", "logistic", "--form", "sandwich", "--json")[1]
    )
    assert sandwich["vir"]["kappa"] == pytest.approx(18.822, abs=1e-3)


def test_help_and_vir_load_nothing_heavy():
    code = (
        "import sys; from lagfit.cli import main; main(['vir', '--ar', '0.5']); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "lagfit.theory.constant" in loaded
    assert not {"scipy", "pandas", "matplotlib", "stanli", "arviz"} & set(loaded)


def test_doctor_without_cmdstan(cli, files, monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "nowhere"))
    status, out, _ = cli("doctor")
    assert status == 0
    assert "embedded, because CMDSTAN names no usable CmdStan" in out
    assert "ran a small fit\n" in out
    assert (
        "--engine embedded"
        in cli("fit", "logistic", "good.csv", "--out", "r", "--engine", "cmdstan")[2]
    )


@pytest.mark.parametrize("engine", ["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
def test_ctrl_c_stops_cleanly(engine, launch, examples, tmp_path):
    process = launch(
        "fit",
        "constant",
        examples / "logistic.csv",
        "--out",
        tmp_path / "r",
        "--draws",
        500_000,
        "--engine",
        engine,
    )
    next(line for line in process.stderr if "sampling iid" in line)
    chains = psutil.Process(process.pid).children()
    process.send_signal(signal.SIGINT)
    assert process.wait(60) == 130
    said = [line for line in process.stderr if not line.startswith("[")]
    assert said == [f"lagfit: interrupted; what was finished is in {tmp_path / 'r'}\n"]
    assert not [chain for chain in chains if chain.is_running() and chain.status() != "zombie"]
    assert lagfit.load(tmp_path / "r").verdict.startswith("The fit was interrupted")
