"""What a NUTS engine is asked for and gives back. It only samples a program from given starts."""

import io
import json
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from lagfit.numerics.arrays import Floats, Ints

# Stan's sampler diagnostics, and ArviZ's names for them.
STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}
Report = Callable[[float], None] | None  # told the share of the iterations that is done


class SamplingError(RuntimeError):
    """The engine could not run the chains at all."""


@dataclass(frozen=True)
class Run:
    starts: Floats  # (chains, parameters), unconstrained
    inverse_metric: Floats
    warmup: int
    draws: int
    target_acceptance: float
    max_depth: int
    seed: int
    threads: int

    @property
    def learns_metric(self) -> bool:
        """A shorter warm-up adapts only the step size. stanli promises so; CmdStan must be told."""
        return self.warmup >= 150

    def reordered(self, order: Ints) -> "Run":
        """For a program that declares the parameters in this order."""
        metric = np.ascontiguousarray(self.inverse_metric[np.ix_(order, order)])
        return replace(
            self, starts=np.ascontiguousarray(self.starts[:, order]), inverse_metric=metric
        )

    @property
    def refresh(self) -> int:
        return max(1, (self.warmup + self.draws) // 50)


@dataclass(frozen=True)
class Chains:
    values: Floats  # (chains, draws, parameters), constrained
    statistics: Mapping[str, Floats]  # each (chains, draws)

    def followed_by(self, more: "Chains") -> "Chains":
        joined = {k: np.hstack([v, more.statistics[k]]) for k, v in self.statistics.items()}
        return Chains(np.hstack([self.values, more.values]), joined)


def to_json(data: Mapping[str, ArrayLike]) -> str:
    """Stan's JSON, with a variable on each line and infinities spelt as it wants them."""

    def text(value: ArrayLike) -> str:
        array = np.asarray(value)
        if np.isfinite(array).all():
            return msgspec.json.encode(array.tolist()).decode()
        return re.sub(r"(-?)Infinity", r'"\1Inf"', json.dumps(array.tolist()))

    return "{\n" + ",\n".join(f' "{name}": {text(value)}' for name, value in data.items()) + "\n}\n"


@contextmanager
def watching_console(run: Run, report: Report) -> Iterator[None]:
    """Turn the iteration counts that both engines print into one share of the work done.

    Chains run in batches of `run.threads`, and each batch lasts as long as its slowest chain.
    """
    if report is None:
        yield
        return
    reached = [0] * len(run.starts)
    one_at_a_time = threading.Lock()  # each CmdStan chain prints from a separate thread

    class Console(io.TextIOBase):
        def write(self, text: str) -> int:
            if report and (match := re.match(r"Chain \[(\d+)\].*Iteration: +(\d+)", text)):
                with one_at_a_time:
                    reached[int(match[1]) - 1] = int(match[2])
                    firsts = range(0, len(reached), run.threads)
                    slowest = [min(reached[i : i + run.threads]) for i in firsts]
                    report(sum(slowest) / (len(slowest) * (run.warmup + run.draws)))
            return len(text)

    with redirect_stdout(Console()):
        yield
