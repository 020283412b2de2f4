"""`lagfit plan`: the errors to expect of the next experiment."""

import sys
from argparse import ArgumentParser, Namespace

import lagfit
from lagfit.cli.groups import add_settings
from lagfit.cli.status import DONE, NOT_CONVERGED

PURPOSE = "from a pilot's fit, the errors to expect with other times, inputs or repeats"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the folder that `lagfit fit` wrote")
    parser.add_argument(
        "--times", metavar="FIRST:LAST:COUNT", help="default: those of --at, or of the pilot"
    )
    parser.add_argument(
        "--replicates",
        type=int,
        metavar="N",
        help="series of each experiment, or members of a population (default: the pilot's)",
    )
    parser.add_argument("--at", metavar="FILE", help="a table of new inputs, doses or constants")
    add_settings(parser)
    parser.add_argument(
        "--precision",
        action="append",
        metavar="[NAME=]ERROR",
        help="a wanted standard error, such as k=0.01, k=2%% or 5%%, for the repeats that it needs",
    )
    parser.add_argument("--csv", action="store_true", help="print every design's table as CSV")


def plan(arguments: Namespace) -> int:
    from lagfit.report.tables import csv_text

    options = {key: value for key, value in vars(arguments).items() if key != "command"}
    as_csv = options.pop("csv", False)
    if pairs := [text.rpartition("=") for text in options.get("precision", [])]:
        named = {name.strip(): size for name, _, size in pairs}
        if "" in named and len(pairs) > 1:
            raise lagfit.InputError("give --precision once for all, or as NAME=ERROR each time")
        options["precision"] = named.get("", named)
    found = lagfit.plan(**options)
    if as_csv:
        table = found.comparison().reset_index().assign(synthetic=found.summary["synthetic"])
        sys.stdout.write(csv_text(table))
        print(*found.notes, sep="\n", file=sys.stderr)
    else:
        print(repr(found))
    return DONE if found.summary["converged"] else NOT_CONVERGED
