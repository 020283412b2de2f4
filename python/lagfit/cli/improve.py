"""`lagfit improve`: changes to a fit's model, and how far they move its estimates."""

import sys
from argparse import ArgumentParser, Namespace

import lagfit
from lagfit.cli.progress import TerminalProgress
from lagfit.cli.status import DONE, NOT_CONVERGED

PURPOSE = "try changes to a fit's model, and give each estimate's range over the supported ones"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the folder that `lagfit fit` wrote")
    parser.add_argument(
        "--out",
        metavar="DIR",
        default=None,
        help="a folder for the supported models' files, and a picture of the residuals",
    )


def improve(arguments: Namespace) -> int:
    from lagfit.report.improvement import PICTURE

    with TerminalProgress() as progress:
        found = lagfit.improve(arguments.result, arguments.out, progress=progress)
    print(repr(found), flush=True)
    names = ", ".join([*(f"{name}.toml" for name in found.files), PICTURE])
    if arguments.out is None:
        what = "these models as files, and " * bool(found.files)
        print(f"\n--out DIR writes {what}a picture of the residuals.", file=sys.stderr)
    else:
        print(f"\nIn {arguments.out}: {names}", file=sys.stderr)
    return DONE if found.summary["converged"] else NOT_CONVERGED
