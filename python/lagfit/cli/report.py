"""`lagfit report`: a stored result's page and write-up, made again, and its figures as files."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import lagfit
from lagfit.cli.status import DONE, NOT_CONVERGED

PURPOSE = "redraw a fit's report, table and methods, and write its figures for a paper"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="DIR", help="the folder that `lagfit fit` wrote")
    parser.add_argument(
        "--figures",
        action="append",
        default=[],
        metavar="svg|pdf",
        help="also write each figure as a file; repeat for both",
    )


def report(arguments: Namespace) -> int:
    from lagfit.report import store, writeup

    folder, asked = Path(arguments.result), writeup.checked_formats(arguments.figures)
    result = lagfit.load(folder)
    there = {Path(name).suffix[1:] for name in store.write_up_in(folder)}
    result.save(folder, figures=[kind for kind in writeup.FORMATS if kind in {*asked, *there}])
    names = "\n  ".join([store.REPORT, *sorted(store.write_up_in(folder), reverse=True)])
    print(f"{result.verdict}\n\nIn {folder}:\n  {names}")
    return DONE if result.converged else NOT_CONVERGED
