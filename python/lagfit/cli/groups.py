"""The groups of options that several commands share."""

import argparse
import re

from lagfit.noise import CHOICES


class _Pairs(argparse.Action):
    """Collect repeated NAME=VALUE arguments in a dict."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        name, equals, value = re.match(
            r"((?:\[.*?\]|[^=])*)(=?)(.*)", str(values), re.DOTALL
        ).groups()  # type: ignore[union-attr]
        if not (name and equals and value):
            parser.error(f"{option_string} takes NAME=VALUE, not {values!r}")
        setattr(
            namespace, self.dest, {**getattr(namespace, self.dest, {}), name.strip(): value.strip()}
        )


def add_problem(parser: argparse.ArgumentParser) -> None:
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
    add_settings(group)
    group.add_argument(
        "--seed", type=int, metavar="N", help="the same seed gives the same draws (default 1)"
    )
    group.add_argument(
        "--derived",
        action=_Pairs,
        metavar="NAME=FORMULA",
        help='report this too, such as "doubling=log(2) / r"',
    )
    group.add_argument(
        "--per-experiment",
        action="append",
        metavar="NAME",
        help="a parameter, or `noise`, that each experiment has for itself",
    )
    group.add_argument(
        "--population",
        action="append",
        metavar="NAME",
        help="a parameter that varies between experiments, around a value that is reported",
    )
    group.add_argument(
        "--set-from",
        dest="settings_from",
        action=_Pairs,
        metavar="NAME=COLUMN",
        help="a setting or constant that each experiment has in a column",
    )
    group = add_reading(parser)
    group.add_argument(
        "--lower-limit",
        type=float,
        metavar="X",
        help="values at or below it, and words such as BLQ, are censored",
    )
    group.add_argument(
        "--upper-limit", type=float, metavar="X", help="the same above, and for OVRFLW"
    )
    group.add_argument(
        "--beyond-limit",
        metavar="censor|gap",
        help="gap leaves such values out, which biases the fit (default censor)",
    )


def add_reading(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    group = parser.add_argument_group("reading the data (a COLUMN is a name, or a number from 1)")
    group.add_argument(
        "--table",
        type=int,
        metavar="N",
        help="which of the file's tables, if several have the columns",
    )
    group.add_argument(
        "--sweeps", metavar="NUMBERS", help="of an ABF file, such as 1,3-5 (default all)"
    )
    group.add_argument("--window", metavar="FIRST:LAST", help="fit only the samples at these times")
    group.add_argument("--time", metavar="COLUMN", help="the times")
    group.add_argument(
        "--value",
        action="append",
        metavar="[OUTPUT=]COLUMN",
        help="the values, or an ABF file's channel; repeat for replicates",
    )
    group.add_argument(
        "--sd",
        action="append",
        metavar="[OUTPUT=]COLUMN",
        help="each value's standard deviation, up to a common factor",
    )
    group.add_argument("--replicate", metavar="COLUMN", help="tells replicate series apart")
    group.add_argument(
        "--experiment", metavar="COLUMN", help="tells runs under different conditions apart"
    )
    group.add_argument(
        "--time-unit",
        metavar="UNIT",
        help="us, ms, s, min, h or d: to count times in; a header's unit is converted",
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
    return group


def add_values(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--param",
        dest="parameters",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="a parameter's value",
    )
    group.add_argument("--times", metavar="FIRST:LAST:COUNT", help="evenly spaced times")
    add_settings(group)


def add_settings(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--set",
        dest="settings",
        action=_Pairs,
        metavar="NAME=VALUE",
        help="a setting or constant of the model, such as e_k=-88",
    )


def add_engine(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--engine",
        metavar="auto|cmdstan|embedded",
        help="auto uses any CmdStan for the built-in models",
    )


def add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many fits")
    group.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument("--quiet", action="store_true", help="show no progress")
