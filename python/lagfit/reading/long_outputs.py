"""Outputs that share one column of values, and are told apart by a column of labels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lagfit.errors import InputError, listed
from lagfit.reading.labels import alike, chosen_labels, is_label
from lagfit.reading.nonmem.items import event_columns
from lagfit.reading.options import Reading
from lagfit.reading.roles import (
    SD_NAMES,
    VALUE_NAMES,
    find,
    holds_labels,
    located,
    matches,
    measured_columns,
    split_names,
)
from lagfit.reading.stacking import header_for
from lagfit.reading.table import Column, Table

_NAMING = ("name", "variable", "output", "observable", "analyte", "species", "compound", "channel")


def with_outputs_apart(
    table: Table, reading: Reading, outputs: Sequence[str], needed: Sequence[str]
) -> tuple[Table, Reading]:
    """With a column for each output, if their names or `--value OUTPUT=LABEL` are labels."""
    given = {k: text for k, _, text in (v.partition("=") for v in reading.value) if k in outputs}
    given = {output: text for output, text in given.items() if text}
    wanted = [given.get(output, output) for output in outputs]
    plain = [v for v in reading.value if v.partition("=")[0] not in given]
    if len(plain) > 1 or any(located(table.columns, text) for text in wanted):
        return table, reading
    grouping = split_names(table, reading.experiment, reading.replicate)
    taken = [c for k in [*grouping, *needed, reading.time] if k for c in located(table.columns, k)]
    if event_columns(table, []).keys() & {"dvid", "cmt"} and not given:
        return table, reading
    if (found := _labels(table, wanted, taken)) is None:
        return table, reading
    labels, chosen = found
    if len(outputs) == 1 and not given and labels.name not in _NAMING:
        return table, reading  # one name, such as y, may be among other labels by chance
    cells = np.array(labels.as_text())
    sizes = [find(table, name) for name in reading.sd if name.partition("=")[0] not in outputs]
    picked_by = [c for name in reading.where for c in located(table.columns, name)]
    values = _values(table, plain, [*taken, labels, *sizes, *picked_by])
    # The columns that were taken apart keep their places, so that every column keeps its number.
    blank = [""] * table.n_rows
    columns = [Column(c.number, "", blank) if c is labels else c for c in table.columns]
    for output, its in zip(outputs, chosen, strict=True):
        held = np.isin(cells, its)
        header = header_for(output, [values], [c.header for c in columns])
        columns.append(replace(values.only(held), number=len(columns) + 1, header=header))
    columns[values.number - 1] = Column(values.number, "", blank)
    pairs = [f"{'+'.join(its)} as {k}" for k, its in zip(outputs, chosen, strict=True)]
    unused = [x for x in dict.fromkeys(cells.tolist()) if not any(x in its for its in chosen)]
    note = f"read {values.label} by {labels.label}: {', '.join(pairs)}"
    note += f"; left out {listed(filter(is_label, unused))}" * any(map(is_label, unused))
    headers = [column.header for column in columns[-len(outputs) :]]
    return replace(table, columns=columns, notes=[*table.notes, note]), replace(
        reading,
        value=[f"{output}={header}" for output, header in zip(outputs, headers, strict=True)],
        sd=[*reading.sd] * len(outputs) if len(sizes) == len(reading.sd) == 1 else reading.sd,
    )


def _labels(
    table: Table, wanted: Sequence[str], taken: Sequence[Column]
) -> tuple[Column, list[list[str]]] | None:
    """The column of labels, and those of each output. COLUMN=LABEL names the column too."""
    parts = [text.partition("=") for text in wanted]
    named = {c for name, _, label in parts if label for c in located(table.columns, name)}
    if len(named) == 1:
        wanted = [label or name for name, _, label in parts]
    best, most = None, 0
    for column in named if len(named) == 1 else table.columns:
        if column in named or not (column.numeric or column in taken):
            labels = list(dict.fromkeys(column.as_text()))
            if (count := sum(bool(alike(labels, text)) for text in wanted)) > most or named:
                best, most = (column, labels), count
    if best is None:
        return None
    column, labels = best
    what = f"{table.source}: {column.label}"
    try:
        chosen = [chosen_labels(labels, [text], what) for text in wanted]
    except InputError as error:
        raise InputError(f"{error} (--value OUTPUT=LABEL gives an output its label)") from None
    if len({label for its in chosen for label in its}) < sum(map(len, chosen)):
        raise InputError(f"{what}: two outputs have the same label; give each its own")
    return column, chosen


def _values(table: Table, given: Sequence[str], taken: Sequence[Column]) -> Column:
    if given:
        return find(table, given[0])
    free = measured_columns([c for c in table.columns if c.numeric and c.header and c not in taken])
    free = [c for c in free if c.name not in SD_NAMES]
    named = [c for name in VALUE_NAMES for c in matches(free, name)]
    found = named or [c for c in free if not holds_labels(c)] or free
    if len(found) != 1:
        choices = listed((c.label for c in found or table.columns), 8)
        raise InputError(
            f"{table.source}: cannot tell which column holds the outputs' values (of {choices}); "
            "choose one with --value COLUMN"
        )
    return found[0]
