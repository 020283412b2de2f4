"""The embedded Stan, stanli. Nothing else in lagfit imports it.

Besides sampling, it gives both engines the log density and the fitted signal in this process.
"""

import os
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from itertools import count
from typing import Any

import numpy as np

from lagfit.errors import InputError
from lagfit.inference.bridge import Bridge
from lagfit.inference.engine import (
    STATISTICS,
    Chains,
    Report,
    Run,
    SamplingError,
    to_json,
    watching_console,
)
from lagfit.inference.sparsity import Apart, apart
from lagfit.models.codegen.program import Program, compose, given_signal, signal_program
from lagfit.models.posterior import Posterior
from lagfit.models.priors import Prior
from lagfit.models.problem import MODELLED, Problem
from lagfit.numerics.arrays import Floats
from lagfit.numerics.ess import tail_ess
from lagfit.runtime.deadline import check_time, current_deadline

LONG_LOOP = 32  # trips, from which stanli may keep a loop and not unroll it
# stanli has no switch for stanc's optimiser, but skips it for a program with this much nested code.
_TOO_DEEP = f"void never_called(int n) {{ {'if (n) {' * 50}{'print(n);' * 450}{'}' * 50} }} "
_BUILDING = threading.Lock()  # building touches the process's environment and its standard error


@cache
def _stanli() -> Any:
    """Imported when it is first needed, so that results open where it cannot run."""
    try:
        import bridgestan.model
        import stanli
    except (ImportError, OSError) as error:
        raise InputError(
            f"the embedded Stan cannot be loaded ({error}), so no model can run here; run "
            "`pip install stanli bridgestan`, on Linux with glibc 2.28 or later, macOS or Windows"
        ) from None

    class Watch(stanli._InterruptWatch):
        """The sampler asks this whether to stop. It has no other way to be given a time limit."""

        def __init__(self) -> None:
            super().__init__()
            deadline = current_deadline()
            self.poll = stanli._SamplePollCallback(lambda _: int(self.tripped or deadline.passed))

        def raise_interrupt(self) -> None:
            if not self.tripped:
                check_time()
            super().raise_interrupt()

    stanli._InterruptWatch = Watch
    # On Windows this downloads BridgeStan's source, to find libraries that stanli does not need.
    bridgestan.model.windows_dll_path_setup = lambda: None
    return stanli


class Density:
    """A posterior's log density on the unconstrained scale, and its NUTS."""

    def __init__(self, posterior: Posterior, threads: int = 1) -> None:
        self.posterior, self._threads = posterior, threads
        self._program = compose(posterior)
        self._order, self._back = self._program.order, np.argsort(self._program.order)
        self._evaluators: list[Callable[[Floats, Floats], float]] = []  # one for each thread

    @cached_property
    def _model(self) -> Bridge:
        return _built(self._program)

    def release(self) -> None:
        """Free its built programs, until it is next used."""
        self._evaluators = []
        vars(self).pop("_model", None)

    def __call__(self, z: Floats) -> tuple[float, Floats]:
        """The log density and its gradient; minus infinity where Stan rejects the point."""
        check_time()
        try:
            value, gradient = self._model.log_density_gradient(z[self._order])
        except RuntimeError:
            return -np.inf, np.full(len(z), np.nan)
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return value if finite else -np.inf, gradient[self._back]

    def of_each(self, points: Floats, report: Report = None) -> Floats:
        """The log density of each row, with no gradient."""
        points, values = np.ascontiguousarray(points, float), np.full(len(points), -np.inf)
        threads, deadline = self._threads if len(points) >= 256 else 1, current_deadline()
        while len(self._evaluators) < threads:
            self._evaluators.append(self._evaluator())
        of_signal = points[:, : len(self.posterior.problem.priors)].copy()
        if self.posterior.centring and self.posterior.problem.solver:
            effects = slice(self.posterior.problem.n_fixed, of_signal.shape[1])
            of_signal[:, effects] = self.posterior.constrain(points)[:, effects]

        def evaluate(thread: int, start: int) -> None:
            for i in range(start + thread, min(start + 128, len(points)), threads):
                with suppress(RuntimeError):
                    if not deadline.passed:
                        values[i] = self._evaluators[thread](points[i], of_signal[i])

        with ThreadPoolExecutor(threads) as pool:
            for start in range(0, len(points), 128):
                if report:
                    report(start / len(points))
                others = [pool.submit(evaluate, thread, start) for thread in range(1, threads)]
                evaluate(0, start)
                for other in others:
                    other.result()
                check_time()
        return np.where(np.isfinite(values), values, -np.inf)

    def _evaluator(self) -> Callable[[Floats, Floats], float]:
        """It takes a point, and the same for `Signal`. An ODE is solved apart from the density,
        which would solve for its sensitivities too."""
        posterior, order = self.posterior, self._order
        if posterior.problem.solver is None:
            model = _built(self._program) if self._evaluators else self._model
            return lambda z, _: model.log_density(z[order])
        signal, given = Signal(posterior.problem), _built(given_signal(posterior))
        return lambda z, theta: given.log_density(np.append(z[order], signal.in_stan(theta)))

    @cached_property
    def _sampler(self) -> Any:
        with _building(self._program) as mir:
            return _stanli().Model(mir=mir, data=to_json(self._program.data))

    def sample(self, run: Run, report: Report) -> Chains:
        run = run.reordered(self._order)
        try:
            with watching_console(run, report):
                fit = self._sampler.sample(
                    chains=len(run.starts),
                    parallel_chains=run.threads,
                    seed=run.seed,
                    inits=run.starts,
                    metric="dense_e",
                    inv_metric=run.inverse_metric,
                    warmup=run.warmup,
                    samples=run.draws,
                    delta=run.target_acceptance,
                    max_depth=run.max_depth,
                    refresh=run.refresh if report else 0,
                )
        except RuntimeError as error:
            raise SamplingError(_one_line(error)) from error
        values = fit.draws()[..., self._back]
        return Chains(
            values,
            {name: fit[column].reshape(values.shape[:2]) for column, name in STATISTICS.items()},
        )


class Signal:
    """The model's value for each observation, from the signal's unconstrained parameters."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.failure = ""  # why the latest evaluation that failed did so
        self._model = _built(signal_program(problem))
        self._index = problem.signal_index + len(problem.priors)
        if self._model.size <= self._index.max():  # stanli gave up on the generated quantities
            raise InputError("the embedded engine cannot build this model; give a simpler one")
        self._logged = np.isin(problem.each_observation(lambda s: s.output), problem.log_outputs)
        self._modelled = (
            problem.each_observation(lambda s: problem.given_size(s.output)) == MODELLED
        )
        self._to_sizes = len(problem.noise.given_sizes) * len(problem.times)
        self.evaluations = 0

    @classmethod
    def of_values(cls, problem: Problem) -> "Signal":
        """One that takes the parameters on their natural scales, and ignores their bounds."""
        unbounded = dict.fromkeys(problem.priors, Prior.of("normal", 0, 1))
        return cls(replace(problem, priors=unbounded))

    def __call__(self, z: Floats) -> Floats:
        """NaN where the model cannot be evaluated."""
        return self._values(self._row(z))

    def in_stan(self, z: Floats) -> Floats:
        """The program's `signal` vector, in Stan's order."""
        return self._row(z)[len(z) :]

    def with_log_sizes(self, z: Floats) -> Floats:
        """The values, and then the log of each one's size of noise: the model's, or that given."""
        row, size = self._row(z), self.problem.sd.copy()
        size[self._modelled] = row[self._index[self._modelled] + self._to_sizes]
        with np.errstate(all="ignore"):
            return np.append(self._values(row), np.log(size))

    def jacobian(
        self, z: Floats, step: Floats, at_z: Floats | None = None, sizes: bool = False
    ) -> Floats:
        """By central differences, or by forward ones if the value at z is given."""
        function = self.with_log_sizes if sizes else self
        cell, groups = self._apart_with_sizes if sizes else self._apart
        rows = np.zeros((len(z), len(cell)))
        for group in groups:
            nudge = np.where(np.isin(np.arange(len(z)), list(group)), step, 0)
            onward = function(z + nudge)
            change = (onward - function(z - nudge)) / 2 if at_z is None else onward - at_z
            for i, reached in group.items():
                rows[i] = np.where(reached[cell], change / step[i], 0)
        return rows.T

    @cached_property
    def _apart(self) -> Apart:
        return apart(self.problem, sizes=False)

    @cached_property
    def _apart_with_sizes(self) -> Apart:
        return apart(self.problem, sizes=True)

    def _row(self, z: Floats) -> Floats:
        self.evaluations += 1
        try:
            return self._model.generated(z)
        except RuntimeError as error:
            self.failure = _one_line(error)
            return np.full(self._model.size, np.nan)

    def _values(self, row: Floats) -> Floats:
        values = row[self._index]
        if not self.problem.log_outputs:
            return values
        # An output on the log scale has a floor in Stan, which stands for "not positive".
        return np.where(self._logged & (values < -690), np.nan, values)


def count_rate_calls(problem: Problem, points: Floats) -> float:
    """How often the ODE solver evaluates the rates, on average over the signal's points.

    Stan reports no such count, so a copy of the program prints an empty line at each.
    """
    if problem.solver is None:
        return 0.0
    printing = problem.signal.definitions.replace("return rate;", 'print(""); return rate;')
    signal = Signal(replace(problem, signal=replace(problem.signal, definitions=printing)))
    from bridgestan.model import c_print_callback

    calls = count()
    listener = c_print_callback(lambda *_: next(calls))
    with _BUILDING:  # the process has one listener
        signal._model.model._set_print_callback(listener, None)
        try:
            for z in points:
                signal(z)
        finally:
            signal._model.model._set_print_callback(c_print_callback(), None)
    return next(calls) / len(points)


def rhat_and_ess(draws: Floats) -> Floats:
    """Rank-normalised R-hat, and bulk and tail ESS (Vehtari et al. 2021).

    `draws` is (chains, draws, quantities), and the result (quantities, 3).
    """
    names = [f"x{i}" for i in range(draws.shape[-1])]
    found = (
        _stanli().Fit(names, draws, np.zeros((*draws.shape[:2], len(STATISTICS))), 0, 0).summary()
    )
    tails = [tail_ess(each) for each in np.moveaxis(draws, -1, 0)]
    return np.column_stack([found.r_hat, found.ess_bulk, tails])


def _built(program: Program) -> Bridge:
    with _building(program) as mir:
        data = to_json(program.data)
        return Bridge(_stanli().bridgestan_model(mir=mir, data=data, capture_stan_prints=False))


@contextmanager
def _building(program: Program) -> Iterator[str]:
    """The translated program, and the conditions under which stanli should build it.

    It warns of the parts that it interprets, and bridgestan of any version but stanli's.
    """
    # A loop that stanli keeps cannot hold experiments of different sizes.
    unroll = program.data.get("n_experiments", 1) >= LONG_LOOP
    with _BUILDING, warnings.catch_warnings(action="ignore"):
        os.environ["STANLI_STRUCTURED_LOOPS"] = "0" if unroll else "auto"
        try:
            yield _translated(program.code)
        except RuntimeError as error:
            raise InputError(
                f"Stan cannot run this model ({_one_line(error)}); correct its Stan code"
            ) from None
        finally:
            del os.environ["STANLI_STRUCTURED_LOOPS"]


@lru_cache(maxsize=64)
def _translated(program: str) -> str:
    """By stanc, without optimising, of which it tells standard error.

    Optimising makes no gradient quicker, can take a minute, and gives code that stanli fails on.
    """
    opening, found, rest = program.partition("\nfunctions {\n")
    try:
        return _stanc(f"{opening}{found}{_TOO_DEEP}{rest}" if found else program)
    except RuntimeError:  # again, so that the message is about the program as it was written
        return _stanc(program)


def _stanc(program: str) -> str:
    if sys.__stderr__ is None:
        return str(_stanli().stan_to_mir(program))
    kept = os.dup(2)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        return str(_stanli().stan_to_mir(program))
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def _one_line(error: Exception) -> str:
    """Stan's message without its listing of the code, but for the line that it points at."""
    lines = str(error).splitlines()
    pointed = [
        lines[i - 1].split(":", 1)[-1].strip()
        for i, line in enumerate(lines)
        if line.strip() == "^"
    ]
    words = [line for line in lines if not re.match(r"\s*(\d+:|-{5}|\^$)", line)]
    text = " ".join(" ".join(words + [f"in {code!r}" for code in pointed]).split())
    return re.sub(r"^\w+\(\) failed with exception: (Exception: )?", "", text)[:400]
