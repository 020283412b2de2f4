"""Run the examples in the docs.

A code block after `<!-- file: NAME -->` is saved under that name.
One after `<!-- run -->` is run.
"""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import stanli

import oracles
from lagfit.files import shipped

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(?s)<!-- (?:file: (\S+)|run) -->\n```(\w+)\n(.*?)```")


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "none"))
    (tmp_path / "data").symlink_to(shipped("data"))
    names = {}
    for name, language, code in blocks(page):
        if name:
            (tmp_path / name).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(code, names)
        else:
            for command in code.replace("\\\n", " ").splitlines():
                status, _, errors = cli(*shlex.split(command, comments=True)[1:])
                assert status == 0, errors
    assert len(names) > 1 or list(tmp_path.glob("**/summary.json"))


def test_the_stan_users_program_has_our_likelihood():
    (code,) = [code for name, _, code in blocks(ROOT / "docs" / "stan.md") if name == "decay.stan"]
    step = np.r_[0:20, 25:60]
    y = np.exp(-0.1 * step) + np.random.default_rng(0).normal(size=55)
    data = {"N": 55, "t": step, "y": y, "n_runs": 2, "run_start": [1, 21], "run_gap": [0, 5]}
    model = stanli.Model(stan_code=code, data=data, include_paths=str(shipped("stan")))

    def both(k):
        ours = model.log_prob_grad(
            model.unconstrain({"k": k, "sigma": 1.2, "rho": [0.6], "phi": [0.3]})
        )[0]
        dense = oracles.arima_log_likelihood(y - np.exp(-k * step), step, [0.6], 0, [0.3], 1.2)
        return ours - (dense - 0.5 * np.log(k) ** 2)

    assert both(0.1) == pytest.approx(both(0.7), abs=1e-8)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
