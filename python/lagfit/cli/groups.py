"""The groups of options that several commands share."""

import argparse
import os
import re
from typing import Any

from lagfit.noise import CHOICES


class _Gathering(argparse.Action):
    """An option whose value depends on any earlier one."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: object,
        option_string: str | None = None,
    ) -> None:
        try:
            setattr(
                namespace, self.dest, self.gathered(getattr(namespace, self.dest, None), values)
            )
        except ValueError as error:
            parser.error(f"{option_string or self.metavar} {error}")

    def gathered(self, earlier: Any, value: Any) -> object:
        raise NotImplementedError


class _Pairs(_Gathering):
    """Collect repeated NAME=VALUE arguments in a dict."""

    def gathered(self, earlier: dict[str, Any] | None, value: str) -> object:
        name, value = self.parts(value)
        return {**(earlier or {}), name: value}

    def parts(self, text: str) -> tuple[str, str]:
        match = re.fullmatch(r"((?:\[[^\]]*\]|[^=])+)=(.+)", text, re.DOTALL)
        if not match:
            raise ValueError(f"takes {self.metavar}, not {text!r}")
        return match[1].strip(), match[2].strip()


class _Lists(_Pairs):
    """The same, with a list of each name's values."""

    def gathered(self, earlier: dict[str, Any] | None, value: str) -> object:
        (name, value), earlier = self.parts(value), earlier or {}
        return {**earlier, name: [*earlier.get(name, []), value]}


class _Once(_Gathering):
    """A second value would be taken for an addition, so it may not replace the first."""

    def gathered(self, earlier: object, value: object) -> object:
        if earlier not in (None, value):
            raise ValueError(f"is given twice; give one{self.const or ''}")
        return value


class Sources(_Gathering):
    """A list of data, in which the files that are given as OUTPUT=FILE make one dict."""

    def gathered(self, earlier: object, value: list[str]) -> object:
        named = [re.fullmatch(r"(\w+)=(.+)", x) for x in value if not os.path.exists(x)]
        files = {match[1]: match[2] for match in named if match}
        if files and len(files) != len(value):
            raise ValueError("must give each file as OUTPUT=FILE, with each output once, or none")
        sources: list[object] = [files] if files else [*value]
        if self.const is None:
            return sources
        if len(sources) > 1:
            raise ValueError("is one file, or else each output's as OUTPUT=FILE")
        return next(iter(sources), None)


def add_problem(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    group.add_argument(
        "--noise",
        action="append",
        metavar="SPEC",
        help=f"{CHOICES} (default auto); repeat to compare",
    )
    add_family(group)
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
        action=_Once,
        type=int,
        metavar="N",
        help="which of the file's tables, if several have the columns",
    )
    group.add_argument(
        "--sweeps",
        action="append",
        metavar="NUMBERS",
        help="of an ABF file, such as 1,3-5 (default all)",
    )
    group.add_argument(
        "--where",
        action=_Lists,
        metavar="COLUMN=VALUE",
        help="fit only these rows, such as Well=A1,A2; repeat for other columns",
    )
    group.add_argument(
        "--window",
        action=_Once,
        const=", and leave out what lies between with --exclude FIRST:LAST",
        metavar="FIRST:LAST",
        help="fit only the samples at these times",
    )
    group.add_argument(
        "--time",
        action="append",
        metavar="COLUMN",
        help="the times; repeat if each --value has its own",
    )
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
    group.add_argument(
        "--replicate", action="append", metavar="COLUMNS", help="tells replicate series apart"
    )
    group.add_argument(
        "--experiment",
        action="append",
        metavar="COLUMNS",
        help="tells runs under different conditions apart, such as Well,Target",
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
        metavar="LINES|FIRST:LAST",
        help="leave these out as gaps: lines such as 7,20-25, or times such as 178:184",
    )
    group.add_argument(
        "--decimal", metavar="MARK", help="'.' or ',', where the file leaves it open"
    )
    group.add_argument("--every", type=int, metavar="K", help="keep every K-th sample")
    return group


def add_family(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--family",
        metavar="NAME",
        help="poisson or negative_binomial for counts, student_t for spikes (default normal)",
    )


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
        help="a setting or constant, such as e_k=-88, or a list with one for each experiment",
    )


def add_engine(group: argparse._ActionsContainer) -> None:
    group.add_argument(
        "--engine",
        metavar="auto|cmdstan|embedded",
        help="auto uses CmdStan only where that repays compiling",
    )


def add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many fits")
    group.add_argument(
        "--workers", type=int, metavar="N", help="local processes (default: one for each core)"
    )
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group.add_argument("--quiet", action="store_true", help="show no progress")
