"""The command line's arguments. This imports nothing heavy, so that --help is quick."""

import argparse
from typing import Any, NoReturn

from lagfit import __version__
from lagfit.errors import InputError
from lagfit.noise import CHOICES

_MODEL = "constant, logistic, herg, voltammetry, or a .toml model file"
_DATA = "a CSV, text or xlsx file, or a recording's name (see `lagfit recordings list`)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


class _Pairs(argparse.Action):
    """Collect repeated NAME=VALUE arguments in a dict."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        name, equals, value = values.partition("=")
        if not (name and equals and value):
            parser.error(f"{option_string} takes NAME=VALUE, not {values!r}")
        setattr(
            namespace, self.dest, {**getattr(namespace, self.dest, {}), name.strip(): value.strip()}
        )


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
        "data", metavar="DATA", nargs="+", help=f"{_DATA}; several are fitted separately"
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="the folder for the results")
    _problem(parser)
    group = parser.add_argument_group("sampling")
    group.add_argument(
        "--method",
        metavar="nuts|laplace",
        help="laplace is quick, and falls back to nuts (default nuts)",
    )
    _engine(group)
    group.add_argument(
        "--draws",
        type=int,
        metavar="N",
        help="for each of 4 chains (default 1000, or 500 for long series)",
    )
    group.add_argument(
        "--attempts",
        type=int,
        metavar="N",
        help="tries at convergence, each harder (default 4; fewer if the model plainly fails)",
    )
    group.add_argument(
        "--threads", type=int, metavar="N", help="chains that the embedded engine runs at once"
    )
    group.add_argument(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="for each fit; what is finished by then is written (default: grows with the work)",
    )
    group.add_argument(
        "--search", metavar="full|lazy", help="lazy skips noise models that cannot be chosen"
    )
    _running(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=_MODEL)
    parser.add_argument("data", metavar="DATA", help=_DATA)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for model.stan and its JSON files"
    )
    _problem(parser)


def _diagnose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "residuals", metavar="RESIDUALS", help="a file of residuals, with or without times"
    )
    parser.add_argument(
        "--jacobian", metavar="FILE", help="a row for each residual and a column for each parameter"
    )
    parser.add_argument("--noise", metavar="SPEC", help="impose a noise model (default auto)")
    parser.add_argument("--json", action="store_true", help="print everything as JSON")
    _reading(parser)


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
    _values(group)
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
    _values(parser)
    parser.add_argument(
        "--at", metavar="FILE", help="take the times, and any input columns, from this file"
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
    _engine(parser)
    _running(parser)


def _problem(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--noise",
        action="append",
        metavar="SPEC",
        help=f"{CHOICES} (default auto); repeat to compare",
    )
    group.add_argument("--likelihood", metavar="exact|conditional", help="default exact")
    group.add_argument(
        "--prior",
        dest="priors",
        action=_Pairs,
        metavar="NAME=PRIOR",
        help='such as "r=normal(1, 1)"',
    )
    group.add_argument(
        "--fix",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="fix a noise coefficient, such as rho=0.9",
    )
    group.add_argument(
        "--start",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="where the search for the optimum starts",
    )
    _settings(group)
    group.add_argument(
        "--seed", type=int, metavar="N", help="the same seed gives the same draws (default 1)"
    )
    _reading(parser)


def _reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data (a COLUMN is a name, or a number from 1)")
    group.add_argument("--time", metavar="COLUMN", help="the times")
    group.add_argument(
        "--value",
        action="append",
        metavar="[OUTPUT=]COLUMN",
        help="the values; repeat for replicates",
    )
    group.add_argument(
        "--sd",
        action="append",
        metavar="[OUTPUT=]COLUMN",
        help="each value's standard deviation, up to a common factor",
    )
    group.add_argument("--replicate", metavar="COLUMN", help="tells replicate series apart")
    group.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="us, ms, s, min, h or d: of the numbers, or to count dates in",
    )
    group.add_argument(
        "--time-origin",
        metavar="first|TIME",
        help="count the times from the first, or from this one",
    )
    group.add_argument(
        "--exclude",
        action="append",
        metavar="LINES",
        help="leave these out as gaps, such as 7,20-25",
    )
    group.add_argument(
        "--decimal", metavar="MARK", help="'.' or ',', where the file leaves it open"
    )
    group.add_argument("--every", type=int, metavar="K", help="keep every K-th sample")


def _values(group: Any) -> None:
    group.add_argument(
        "--param",
        dest="parameters",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="a parameter's value",
    )
    group.add_argument("--times", metavar="FIRST:LAST:COUNT", help="evenly spaced times")
    _settings(group)


def _settings(group: Any) -> None:
    group.add_argument(
        "--set",
        dest="settings",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="a setting or constant of the model, such as e_k=-88",
    )


def _engine(group: Any) -> None:
    group.add_argument(
        "--engine", metavar="auto|cmdstan|embedded", help="auto uses CmdStan if it finds one"
    )


def _running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many fits")
    group.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument("--quiet", action="store_true", help="show no progress")
