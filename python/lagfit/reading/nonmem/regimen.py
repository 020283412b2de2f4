"""The order in which rows at one time act, and the doses that the rows stand for."""

from collections.abc import Sequence

import numpy as np

from lagfit.numerics.arrays import Bools, Floats, Ints
from lagfit.reading.nonmem.items import Records
from lagfit.series.dataset import moved_earlier
from lagfit.series.experiment import Dose


class Order:
    """Rows at one time act from the top down, so each time is cut into instants.

    The last instant is the time itself, and the others are `just_before` it. An instant begins at
    an event that follows a sample, at one that clears what came before it, and at a new value of
    a covariate. Within an instant, samples see the events.
    """

    def __init__(
        self,
        time: Floats,
        runs: Sequence[Ints],
        acts: Bools,
        records: Records,
        covariates: Sequence[Floats],
    ) -> None:
        self.time = time
        # For each row, how many instants follow its sample, its event, and the start of its time.
        self.early, events, before_all = np.zeros((3, len(time)), np.int64)
        for rows in runs if covariates or acts.any() else ():
            first = np.flatnonzero(np.diff(time[rows], prepend=-np.inf))
            count = np.diff(first, append=len(rows))
            busy = np.add.reduceat(acts[rows].astype(int), first) > 0
            busy |= (count > 1) & bool(covariates)
            for start, size in zip(first[busy], count[busy], strict=True):
                simultaneous = rows[start : start + size]
                sampled, acted = _instants(simultaneous, acts, records, covariates)
                before_all[simultaneous] = last = acted[-1]
                self.early[simultaneous], events[simultaneous] = last - sampled, last - acted
        self.row_time = moved_earlier(time, self.early)
        self.event_time = moved_earlier(time, events)
        self.opening_time = moved_earlier(time, before_all)


def _instants(rows: Ints, acts: Bools, records: Records, covariates: Sequence[Floats]) -> Ints:
    """That of each row's sample, and that of its event. Instant 0 has no events."""
    found, instant, closed = [], 0, True
    held = np.full(len(covariates), np.nan)
    for row in rows:
        values = np.array([each[row] for each in covariates])
        changed = (np.abs(values - held) > 0).any()
        held = np.where(np.isnan(values), held, values)
        clears = records.restarted[row] or records.steady[row] or records.turn[row]
        afterwards = bool(records.turn[row] and records.observed[row])  # as urine is collected
        if changed or (acts[row] and not afterwards and (closed or clears)):
            instant, closed = instant + 1, False
        found.append((instant, instant + afterwards))
        instant += afterwards
        closed |= records.observed[row]
    return np.array(found).T


def doses_of(rows: Ints, acts: Bools, amount: Floats, records: Records, order: Order) -> Floats:
    """The table of `Dose` for one run's rows, with the additional doses written out.

    As in NONMEM, those come before any row at their time, and a reset cancels them.
    """
    dose_rows, time = rows[acts[rows]], order.event_time
    turned = records.turn != 0
    columns = [time, amount * ~turned, records.rate * ~turned, records.compartment]
    columns += [records.duration * ~turned, records.steady, records.interval, records.turn, time]
    tables = [np.column_stack([column[dose_rows] for column in columns])]
    resets = time[rows[records.restarted[rows]]]
    for dose, row in zip(tables[0], dose_rows, strict=True):
        if count := int(records.additional[row]):
            due = order.time[row] + dose[Dose.INTERVAL] * np.arange(1, count + 1)
            near = rows[np.searchsorted(order.time[rows], due - 1e-12 * np.abs(due)) % len(rows)]
            at_row = np.abs(order.time[near] - due) <= 1e-12 * np.abs(due)
            due = np.where(at_row, order.opening_time[near], due)
            due = due[due < resets[resets > time[row]].min(initial=np.inf)]
            more = np.tile(dose, (len(due), 1))
            more[:, Dose.TIME], more[:, Dose.STEADY] = due, 0
            tables.append(more)
    table = np.vstack(tables)
    return table[np.argsort(table[:, Dose.TIME], kind="stable")]
