"""The command line's arguments. This imports nothing heavy, so that --help is quick."""

import argparse
import re
from typing import Any, NoReturn

from lagfit import __version__
from lagfit.cli import improve, plan, report
from lagfit.cli.groups import (
    Sources,
    add_engine,
    add_family,
    add_problem,
    add_reading,
    add_running,
    add_settings,
    add_values,
)
from lagfit.errors import InputError

_MODEL = (
    'a formula such as "b + A * exp(-t / tau)", a name from `lagfit models`, a .toml model file, '
    "or a PEtab .yaml file"
)
_DATA = "a CSV, text, xlsx or ABF file, or a recording's name (see `lagfit recordings list`)"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        # So that -5:0 and -1e-3 are values. Times before a trigger are negative.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="lagfit",
        description="Honest error bars for ODE models fitted to data with autocorrelated noise.",
        epilog="Exit status: 0 done, 2 bad input, 3 results written but a fit did not converge.",
    )
    parser.add_argument("--version", action="version", version=f"lagfit {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An option that is not given is absent, so that the library's defaults are the only ones.
        return commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS
        )

    _fit(command("fit", "fit a model under IID and correlated noise, and compare the intervals"))
    command("models", "list the ready models, or print one's model file").add_argument(
        "name", metavar="NAME", nargs="?", default=None
    )
    _predict(command("predict", "a fit's signal or a new observation, with its band, at any times"))
    _derive(command("derive", "both intervals and the VIR of quantities that follow from a fit"))
    report.add_arguments(command("report", report.PURPOSE))
    improve.add_arguments(command("improve", improve.PURPOSE))
    plan.add_arguments(command("plan", plan.PURPOSE))
    _compare(command("compare", "which of several fits of the same data the evidence favours"))
    _evaluate(command("evaluate", "a PEtab problem's likelihood at its nominal parameters"))
    _diagnose(command("diagnose", "find the noise model of residuals from a fit made elsewhere"))
    _vir(command("vir", "variance inflation ratios from theory"))
    _simulate(command("simulate", "write synthetic data"))
    _export(
        command("export", "write a self-contained Stan program with its data, for plain CmdStan")
    )
    _recordings(command("recordings", "list or download the published recordings"))
    _study(command("study", "regenerate the paper's figures"))
    command("doctor", "say which engine will run and why, and check that it does")
    return parser


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument(
        "data",
        metavar="DATA",
        nargs="*",
        default=[],
        action=Sources,
        help=f"{_DATA}; several are fitted separately, or together if each is OUTPUT=FILE",
    )
    parser.add_argument(
        "--out", metavar="DIR", help="the folder for the result and its report (default: none)"
    )
    parser.add_argument(
        "--each-column",
        action="store_true",
        help="fit every column by itself, such as the wells of a plate",
    )
    add_problem(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument(
        "--method",
        metavar="auto|quick|profile|nuts|laplace",
        help="auto, the default, samples with Stan; quick gives the best fit and its errors alone, "
        "and profile the profile likelihood's intervals",
    )
    add_engine(group)
    group.add_argument(
        "--draws",
        type=int,
        metavar="N",
        help="for each of 4 chains (default 1000, or 300 where they are dear)",
    )
    group.add_argument(
        "--attempts",
        type=int,
        metavar="N",
        help="tries at convergence, each harder (default: as many as a budget of work allows)",
    )
    group.add_argument("--threads", type=int, metavar="N", help="chains that run at once")
    group.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each fit; what is finished by then is written (default: none)",
    )
    group.add_argument(
        "--search",
        metavar="full|lazy",
        help="list every noise model, or only the simple ones (default: a stepwise search)",
    )
    add_running(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    parser.add_argument(
        "--times", metavar="FIRST:LAST:COUNT", help="default: those of --at, or of the data"
    )
    parser.add_argument("--out", metavar="FILE", help="the CSV file (default: standard output)")
    parser.add_argument(
        "--observation",
        action="store_true",
        help="the band of a new observation, not of the signal",
    )
    parser.add_argument(
        "--at",
        metavar="FILE",
        help="a table of new inputs, doses or constants; or a recording's name",
    )
    add_settings(parser)
    parser.add_argument(
        "--experiment",
        metavar="LABEL",
        help="only this one (default: each); `new` is one of a population that was not measured",
    )
    parser.add_argument("--replicate", metavar="LABEL", help="whose noise a forecast continues")
    parser.add_argument("--level", type=float, metavar="SHARE", help="of the band (default 0.95)")


def _derive(parser: argparse.ArgumentParser) -> None:
    _result(parser)
    parser.add_argument(
        "formulas", nargs="+", metavar="NAME=FORMULA", help='such as "half_life=log(2) / k"'
    )


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", nargs="+", metavar="DIR", help="the folders of two or more fits")
    parser.add_argument("--json", action="store_true", help="print JSON")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.yaml")
    parser.add_argument("--json", action="store_true", help="print JSON, with the simulations")


def _result(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the folder that `lagfit fit` wrote")
    parser.add_argument("--noise", metavar="NAME", help="which of its fits (default: the selected)")


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument(
        "data", metavar="DATA", nargs="*", default=[], action=Sources, const="one", help=_DATA
    )
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for model.stan and its JSON files"
    )
    parser.add_argument(
        "--generate",
        action="append",
        metavar="log_lik|y_rep",
        help="also write this with each draw; repeat for both",
    )
    add_problem(parser)


def _diagnose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "residuals", metavar="RESIDUALS", help="a file of residuals, with or without times"
    )
    parser.add_argument(
        "--jacobian", metavar="FILE", help="a row for each residual and a column for each parameter"
    )
    parser.add_argument("--noise", metavar="SPEC", help="impose a noise model (default auto)")
    parser.add_argument("--json", action="store_true", help="print everything as JSON")
    add_reading(parser)


def _vir(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ar",
        action="append",
        type=float,
        metavar="A",
        help="an AR coefficient; repeat for each lag",
    )
    parser.add_argument(
        "--ma",
        action="append",
        type=float,
        metavar="M",
        help="an MA coefficient; repeat for each lag",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")
    group = parser.add_argument_group("for a model's parameters, in place of a constant mean")
    group.add_argument("--model", metavar="MODEL", help=_MODEL)
    group.add_argument(
        "--jacobian",
        metavar="FILE",
        help="sensitivities: a row for each time, a column for each parameter",
    )
    add_values(group)
    group.add_argument("--form", help="exact (the default), conditional, sandwich or initial-state")
    group.add_argument(
        "--initial-state", metavar="NAME", help="for that form: which parameter it is (default x0)"
    )


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("--out", metavar="FILE", help="the CSV file (default: standard output)")
    parser.add_argument(
        "--noise",
        metavar="SPEC",
        help="the noise model (default iid); give its values with --param",
    )
    add_family(parser)
    add_values(parser)
    parser.add_argument(
        "--at", metavar="FILE", help="take the times, inputs, doses and experiments from this file"
    )
    parser.add_argument(
        "--experiment",
        action="append",
        metavar="COLUMNS",
        help="tells that file's experiments apart",
    )
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="series with independent noise (default 1)"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="default 1")


def _recordings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=["list", "fetch"])
    parser.add_argument(
        "names", nargs="*", default=[], metavar="NAME", help="what to fetch (default: all)"
    )


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "names",
        nargs="+",
        metavar="NAME",
        help="fig-1 to fig-9, fig-s1 to fig-s9, claims, all, or list",
    )
    parser.add_argument("--out", metavar="DIR", help="default: figures")
    parser.add_argument("--quick", action="store_true", help="a small version, kept in DIR/quick")
    parser.add_argument(
        "--synthetic", action="store_true", help="simulated stand-ins for the recordings"
    )
    parser.add_argument(
        "--every", type=int, metavar="K", help="thinning of the Kemp cells (default 10)"
    )
    add_engine(parser)
    add_running(parser)
