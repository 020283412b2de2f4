"""The rows that --where asks for."""

import numpy as np

from lagfit.errors import InputError
from lagfit.reading.labels import chosen_labels, twin_notes
from lagfit.reading.layouts.pairs import names_pairs
from lagfit.reading.options import Reading
from lagfit.reading.roles import GROUP_NAMES, find, located, split_names
from lagfit.reading.table import Table


def picked(table: Table, reading: Reading) -> Table:
    """They keep their order, but that experiments come as --where lists them."""
    asked = {k: wanted for k, wanted in reading.where.items() if not names_pairs(table, k)}
    if not asked:
        return table
    named = split_names(table, reading.experiment, reading.replicate)
    grouping = [column for name in named for column in located(table.columns, name)]
    kept, ranks, said = np.ones(table.n_rows, bool), [np.arange(table.n_rows)], []
    notes: list[str] = []
    for name, wanted in asked.items():
        column = find(table, name)
        cells, what = column.as_text(), f"{table.source}: {column.label}"
        labels = chosen_labels(every := list(dict.fromkeys(cells)), wanted, what)
        notes += twin_notes(every, labels, column.label)
        place = {label: i for i, label in enumerate(labels)}
        rank = np.array([place.get(cell, -1) for cell in cells])
        kept &= rank >= 0
        said.append(f"{column.label} is {' or '.join(wanted)}")
        if column in grouping or column.name in GROUP_NAMES:
            ranks.insert(1, rank)
    if not kept.any():
        raise InputError(f"{table.source} has no row where {' and '.join(said)}; change --where")
    order = np.lexsort(ranks)
    part = table.with_rows(order[kept[order]].tolist())
    part.notes.append(f"took the {kept.sum():,} of {len(kept):,} rows where {' and '.join(said)}")
    part.notes += notes
    return part
