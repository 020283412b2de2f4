"""The files of a result that go into a paper: its table, its methods and its figures."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from lagfit.errors import InputError
from lagfit.records.fit_arrays import Arrays
from lagfit.records.schema import StoredModel, Summary
from lagfit.report import store, tables
from lagfit.report.methods import methods_file
from lagfit.report.ownership import OF_GROUPS, TABLE_COLUMNS, sealed
from lagfit.style import rendered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("svg", "pdf")


def text_files(
    summary: Summary, arrays: Mapping[str, Arrays], model: StoredModel | None
) -> dict[str, bytes]:
    noise, units = summary["selected"], tables.reported(summary)
    about = {
        "noise": noise,
        "converged": summary["fits"]["iid"]["converged"] and summary["fits"][noise]["converged"],
        "synthetic": summary["synthetic"],
    }
    columns, rows = [*TABLE_COLUMNS, *OF_GROUPS * ("groups" in summary)], []
    for name, row in tables.comparison_numbers(summary, noise).items():
        sides = summary["fits"][noise]["parameters"][name].get("open", ())
        flags = [*dict.fromkeys(summary.get("flags", [])), *(f"open_{side}" for side in sides)]
        cells = {"parameter": name, "unit": units[name], "flags": " ".join(flags)} | row | about
        rows.append([cells.get(key) for key in columns])
    methods = methods_file(summary, arrays, model).encode(errors="replace")
    return {
        store.TABLE: tables.csv_rows([columns, *rows]).encode(errors="replace"),
        store.METHODS: sealed(methods, ".txt"),
    }


def checked_formats(given: str | Iterable[str]) -> list[str]:
    words = ",".join([given] if isinstance(given, str) else map(str, given)).lower().split(",")
    kinds = list(dict.fromkeys(filter(None, map(str.strip, words))))
    if unknown := [kind for kind in kinds if kind not in FORMATS]:
        raise InputError(f"figures cannot be written as {unknown[0]!r}; choose svg or pdf")
    return kinds


def figure_files(figures: "Mapping[str, Figure]", kinds: Sequence[str]) -> dict[str, bytes]:
    """Matplotlib's figures, under names that any system allows and tells apart."""
    files: dict[str, bytes] = {}
    taken: set[str] = set()
    for name, figure in figures.items():
        stem = store.FIGURE + re.sub(r"\W+", "-", name.replace("'", ""), flags=re.A).strip("-")[:80]
        while stem.casefold() in taken:  # as for the parameters k and K
            stem += "_"
        taken.add(stem.casefold())
        files |= {f"{stem}.{kind}": sealed(rendered(figure, kind), f".{kind}") for kind in kinds}
    return files
