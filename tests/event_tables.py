"""Random tables in NONMEM's layout, and a plain event loop on SciPy that follows their rows."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

VALUES = {"ka": 1.3, "k": 0.35, "F": 0.7, "delay": 0.83, "R": 9.0, "D": 1.9}
RATES = {"gut": "-ka * gut", "blood": "ka * gut - k * w * blood - 2 * blood / (20 + blood)"}
# For each state, the terms that make a dose's times depend on the parameters.
TERMS = {
    "gut": {"lag": "delay", "bioavailability": "F", "dose_rate": "R", "dose_duration": "D"},
    "blood": {"bioavailability": "F / w", "dose_rate": "R * w", "dose_duration": "2 * D"},
}
COLUMNS = ["ID", "TIME", "EVID", "CMT", "AMT", "RATE", "II", "ADDL", "SS", "W"]


def random_table(rng, subjects, modelled):
    """Whole times, so that events, samples and new covariates often coincide."""
    rows = []
    for subject in range(1, subjects + 1):
        w = 1.0
        for time in np.sort(rng.integers(0, 14, 16)):
            w = rng.choice([0.8, 1.0, 1.5]) if rng.random() < 0.2 else w
            event = rng.choice([0, 1, 2, 3, 4], p=[0.5, 0.35, 0.03, 0.06, 0.06])
            dose = [2, 0, 0, 0, 0, 0]
            if event in (1, 4):
                rate = rng.choice([0, 0, 8, 30, *[-1, -2] * modelled])
                more, steady = rng.choice([0, 0, 1, 3]), rng.choice([0] * 8 + [1, 2]) * modelled
                interval = rng.choice([2, 3, 5]) * bool(more or steady)
                dose = [rng.integers(0, 3), rng.integers(10, 40), rate, interval, more, steady]
            rows.append([subject, time, event, *dose, w])
        rows.append([subject, 15, 0, 2, 0, 0, 0, 0, 0, w])
    return pd.DataFrame(rows, columns=COLUMNS)


class Subject:
    """NONMEM's rules, one row after another."""

    def __init__(self, modelled, backward):
        self.modelled, self.backward = modelled, backward
        self.now, self.w = 0.0, None
        self.reset()

    def reset(self):
        self.state, self.due, self.arriving, self.running = np.zeros(2), [], [], []

    def give(self, row, time):
        """Under the covariate that holds at that time."""
        state, v = max(int(row.CMT), 1) - 1, VALUES
        lag, fraction, rate, duration = [
            (v["delay"], v["F"], v["R"], v["D"]),
            (0, v["F"] / self.w, v["R"] * self.w, 2 * v["D"]),
        ][state]
        lag, amount = (lag, fraction * row.AMT) if self.modelled else (0, row.AMT)
        rate = {-1: rate, -2: amount / duration}.get(row.RATE, row.RATE)
        self.arriving.append((time + lag, state, amount, rate))

    def advance(self, until):
        while True:
            for time, row in self.due:
                if time == self.now:
                    self.give(row, time)
            self.due = [each for each in self.due if each[0] > self.now]
            for time, state, amount, rate in self.arriving:
                if time == self.now and rate:
                    self.running.append((time + amount / rate, state, rate))
                elif time == self.now:
                    self.state[state] += amount
            self.arriving = [each for each in self.arriving if each[0] > self.now]
            self.running = [each for each in self.running if each[0] > self.now]
            if self.now == until:
                return
            end = min([until, *(each[0] for each in self.due + self.arriving + self.running)])
            flow = [sum(rate for _, state, rate in self.running if state == j) for j in (0, 1)]
            found = solve_ivp(
                self.rates, (self.now, end), self.state, "DOP853", args=flow, rtol=1e-8, atol=1e-9
            )
            self.state, self.now = found.y[:, -1].copy(), end

    def rates(self, _, state, into_gut, into_blood):
        absorbed, blood = VALUES["ka"] * state[0], state[1]
        cleared = VALUES["k"] * self.w * blood + 2 * blood / (20 + blood)
        return [into_gut - absorbed, into_blood + absorbed - cleared]

    def add_steady_state(self, row):
        """By giving the dose for 60 hours, which is over 16 time constants."""
        past, count = Subject(self.modelled, self.backward), int(60 // row.II)
        past.now, past.w = row.TIME - count * row.II, row.W
        past.due = [(row.TIME - j * row.II, row) for j in range(1, count + 1)]
        past.advance(row.TIME)
        self.state += past.state
        self.arriving += past.arriving
        self.running += past.running

    def follow(self, row):
        self.w = row.W if self.w is None or (self.backward and self.now < row.TIME) else self.w
        self.advance(row.TIME)
        self.w = row.W
        if row.EVID in (3, 4) or row.SS == 1:
            self.reset()
        if row.SS:
            self.add_steady_state(row)
        if row.EVID in (1, 4):
            self.give(row, row.TIME)
            self.due += [(row.TIME + j * row.II, row) for j in range(1, int(row.ADDL) + 1)]
            self.advance(row.TIME)
        return self.state[1]


def expected(table, modelled, backward):
    """The amount in the blood, in each row that is an observation."""
    found = []
    for _, rows in table.groupby("ID"):
        subject = Subject(modelled, backward)
        found += [subject.follow(row) for row in rows.itertuples()]
    return np.array(found)[table["EVID"] == 0]
