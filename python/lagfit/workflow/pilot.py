"""What a stored fit says of the errors that another design would give.

The signal is taken as linear around the best fit. Least squares then has the information
J'J (J'SJ)^-1 J'J, the inverse of its sandwich covariance, for each covariance S of the noise that
the pilot's residuals allow. A member of a population, whose values vary with the covariance D, has
(information^-1 + D)^-1. Repeats add their information to the priors'.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lagfit.diagnosis.resampling import Resampled, covariances
from lagfit.diagnosis.spectra import N_SPECTRA
from lagfit.inference.embedded import Signal
from lagfit.inference.optimum import IidOptimum
from lagfit.inference.squares import LeastSquares, spreads
from lagfit.models.assembly import derived_quantities
from lagfit.models.residuals import effects_at, typical_value
from lagfit.models.working import guessed
from lagfit.noise import ANCHORED
from lagfit.noise.spec import GROWING
from lagfit.numerics.arrays import Floats
from lagfit.numerics.optimise import Minimum, minimise
from lagfit.prediction.restored import Restored
from lagfit.report.tables import reported
from lagfit.runtime.progress import silent
from lagfit.series.experiment import Experiment, labelled
from lagfit.workflow.anchored import Anchor
from lagfit.workflow.designs import Design, Planned
from lagfit.workflow.fitting import best_fit
from lagfit.workflow.noise_plan import examine
from lagfit.workflow.options import Options

CASES = 64  # of the noise's spectrum and the population's spreads
CAUTIOUS = 0.9  # the share of those whose error is below the upper one


class Errors(NamedTuple):
    """For each quantity."""

    sd: Floats
    sd_upper: Floats
    sd_iid: Floats


class _Linearised(NamedTuple):
    """One planned series' sensitivities, over the noise's size that the IID fit claims."""

    series: Planned
    rows: Floats
    scale: float  # of the IID fit's noise, over the size that the user gave
    growth: Floats  # the noise's relative size at each sample


@dataclass(frozen=True, eq=False)
class Information:
    """Of one repeat, on the unconstrained parameters and spreads, in units of their priors' widths.

    Its axes are the three kinds of `Errors`, the cases, and then the parameters twice.
    """

    of_parameters: Floats
    of_spreads: Floats
    slopes: Floats  # of each quantity, in a row

    def errors(self, repeats: int) -> Errors:
        p, variances = self.of_parameters.shape[-1], 0.0
        # One member of a population goes to finding its median.
        totals = repeats * self.of_parameters, (repeats - 1) * self.of_spreads
        for total, slopes in zip(totals, np.split(self.slopes, [p], axis=1), strict=True):
            covariance = np.linalg.inv(total + np.eye(total.shape[-1]))
            variances = variances + np.sum(slopes @ covariance * slopes, axis=-1)
        usual, worst, iid = np.sqrt(variances)
        upper = np.maximum(*np.quantile([usual, worst], CAUTIOUS, axis=1))
        return Errors(np.median(usual, axis=0), upper, np.median(iid, axis=0))


class Pilot:
    def __init__(self, restored: Restored) -> None:
        self.restored, self.summary = restored, restored.summary
        problem = restored.problem
        if problem.has_families:  # whose working values are not stored
            start = problem.as_sampled({k: x or 0.0 for k, x in self.summary["best_fit"].items()})
            problem = best_fit(guessed(problem).starting_at(start, count=1), 1, silent).problem
        self.problem = problem
        self.widths = spreads(problem)[: problem.n_fixed]
        self.curve = self._best_fit()
        findings = examine(self.curve, Options(search="lazy"), silent)
        self.anchor = Anchor(self.curve, self.curve.z, findings)
        cost = problem.n_fixed**2 * len(problem.dataset.experiments)
        self.cases = int(np.clip(2e7 / cost, 8, CASES))

    @cached_property
    def estimates(self) -> dict[str, float]:
        """As reported. A new sample of a population has other members, so theirs are left out."""
        fit = self.summary["fits"][self.summary["selected"]]
        names = (k for k in reported(self.summary) if not self.problem.is_of_a_member(k))
        return {name: fit["parameters"][name]["median"] for name in names}

    def information(self, design: Design) -> Information:
        parts, p = self._linearised(design), self.problem.n_fixed
        if not self.problem.population:
            total, of_spreads = self._of_least_squares(parts), np.zeros((3, self.cases, 0, 0))
            return Information(total / design.repeats, of_spreads, self.slopes)
        of_fixed = (effects_at(self.problem, self.curve.z).of_fixed.T / self.widths).T
        total, of_spreads = np.zeros(()), np.zeros((3, self.cases, *[self._spreads.shape[1]] * 2))
        for subject, run in dict(zip(design.subjects, design.runs, strict=True)).items():
            places = self.problem.spread_index[self._member_like(run)]
            # How each case's random effects, in standard units, move its parameters.
            moves = of_fixed * self._spreads[:, None, places]
            own = self._of_least_squares(
                [x for x in parts if design.subjects[x.series.run] == subject]
            )
            marginal = np.linalg.solve(np.eye(p) + own @ moves @ moves.swapaxes(1, 2), own)
            total = total + marginal
            of_spreads[..., places[:, None], places] += (
                2 * (moves.swapaxes(1, 2) @ marginal @ moves) ** 2
            )
        of_spreads = of_spreads * np.outer(self._spread_widths, self._spread_widths)
        return Information(total / design.repeats, of_spreads / design.repeats, self.slopes)

    def _member_like(self, run: Experiment) -> int:
        """The place of one of the pilot's subjects that is in the same group."""
        groups = [each.group for each in self.problem.dataset.experiments]
        return self.problem.subject_index[groups.index(run.group)]

    @cached_property
    def slopes(self) -> Floats:
        """Of each quantity, for steps in units of the priors' widths."""
        problem, p = self.problem, self.problem.n_fixed
        values, rows = self._nudged, np.zeros((len(self.estimates), p + len(problem.spread_priors)))
        formulas = derived_quantities(self.restored.model, problem, {})
        of_spreads = list(problem.spread_priors)
        for row, name in zip(rows, self.estimates, strict=True):
            if name in of_spreads:
                k = of_spreads.index(name)
                row[p + k] = self.estimates[name] * self._spread_widths[k]
            elif name in values or name in formulas:
                row[:p] = self._differences(
                    values[name] if name in values else formulas[name](values)
                )
            else:
                row[:p] = self._regressed(name)
        return rows

    def _best_fit(self) -> IidOptimum:
        """The anchored fit's own, or else the least-squares fit that is nearest the IID draws."""
        signal, priors = Signal(self.problem), self.problem.priors
        fit = ANCHORED if ANCHORED in self.summary["fits"] else "iid"
        given, draws = self.summary["fits"][fit]["parameters"], self._draws(fit)
        centre = (given[k]["median"] if k in given else np.median(draws[k]) for k in priors)
        z = np.array(
            [prior.start_near(float(x)) for prior, x in zip(priors.values(), centre, strict=True)]
        )
        squares = LeastSquares(signal)
        with np.errstate(all="ignore"):
            best = Minimum(z, squares.objective(z), squares.derivatives(z)[1], True)
            if fit != ANCHORED and not self.problem.population:
                best = minimise(squares.objective, squares.derivatives, z, 0.01, 10)
        return IidOptimum(
            signal, [squares.with_priors(best)], self.problem.observed - signal(best.x)
        )

    def _draws(self, fit: str) -> Mapping[str, Floats]:
        return self.restored.sample(fit, 4000).draws

    @cached_property
    def _steps(self) -> Floats:
        error = np.diag(self.curve.optima[0].curvature)[: self.problem.n_fixed] ** -0.5
        return np.minimum(0.2 * error, 1e-3 * self.widths)

    @cached_property
    def _nudged(self) -> dict[str, Floats]:
        """Each parameter's values at the best fit, and then with a step up and down in each."""
        steps = np.eye(len(self._steps), len(self.curve.z)) * self._steps[:, None]
        z = self.curve.z + np.vstack([0 * steps[:1], steps, -steps])
        return {
            k: p.constrain(x) for (k, p), x in zip(self.problem.priors.items(), z.T, strict=True)
        }

    def _differences(self, values: Floats) -> Floats:
        """From a row for each of the `_nudged` points, to a column for each parameter."""
        up, down = np.split(values[1:], 2)
        return (up - down).T * self.widths / (2 * self._steps)

    def _regressed(self, name: str) -> Floats:
        """The slopes of a quantity whose formula was not stored, from its draws."""
        draws, priors = self._draws("iid"), list(self.problem.priors.items())[: len(self.widths)]
        z = np.column_stack([prior.unconstrain(draws[k]) for k, prior in priors]) / self.widths
        return np.linalg.lstsq(z - z.mean(axis=0), draws[name] - draws[name].mean())[0]

    @cached_property
    def _spreads(self) -> Floats:
        """(cases, spreads), evenly spread over what the pilot allows."""
        draws, levels = self._draws(self.summary["selected"]), self._levels(-1)
        return np.transpose([np.quantile(draws[k], levels) for k in self.problem.spread_priors])

    @cached_property
    def _spread_widths(self) -> Floats:
        """Of their priors, on the log scale."""
        priors = self.problem.spread_priors.values()
        return np.array(
            [np.ptp(np.log(p.constrain(p.at_levels(np.array([0.16, 0.84]))))) / 2 for p in priors]
        )

    def _levels(self, source: int) -> Floats:
        """In an order of its own for each independent source of doubt."""
        return np.random.default_rng(source + 1).permutation(
            (np.arange(self.cases) + 0.5) / self.cases
        )

    def _linearised(self, design: Design) -> list[_Linearised]:
        problem, values = self.problem, dict(self._nudged)
        for name, each in problem.population.items():
            effects = dict(zip(each.labels, each.effects, strict=True))
            for run, subject in zip(design.runs, design.subjects, strict=True):
                median = values[each.median_of[self._member_like(run)]]
                effect = values[effects[subject]] if subject in effects else 0 * median
                values[labelled(name, run.label)] = each.individual(median, effect)
        times = [
            np.unique(
                np.concatenate([s.time for s in design.series if s.run == e] or [np.zeros(1)])
            )
            for e in range(len(design.runs))
        ]
        times = [t if len(t) > 1 else np.append(t, t + 1e-3 * max(abs(t[0]), 1)) for t in times]
        curves = self.restored.curves_at(design.runs, times, design.settings)
        pairs = zip(
            curves.problem.dataset.series, curves.problem.split(curves(values).T), strict=True
        )
        solved, parts = {(s.output, s.experiment): x for s, x in pairs}, []
        scales = [1 / x[0] for x in problem.by_output(self.anchor.weights * problem.sd)]
        for series in design.series:
            like, k = series.like, series.like.output
            places = np.searchsorted(times[series.run], series.time)
            signals, found = (
                solved[problem.column_of(k), series.run][places],
                self.anchor.findings[k],
            )
            size = scales[k] * np.interp(series.time, like.time, like.size)
            if (its := problem.family_of(k)) and its.counts:
                shape = {name: best for name, (best, _) in problem.noise.shapes[k].items()}
                size = its.size(np.maximum(signals[:, 0], 1 / len(places)), shape)
            relative = signals[:, 0] / typical_value(problem, k)
            growth = GROWING.size(found.growth.coefficients, relative, 1) ** found.grows
            rows = np.nan_to_num(self._differences(signals.T)) / size[:, None]
            parts.append(_Linearised(series, rows, scales[k], growth))
        return parts

    def _of_least_squares(self, parts: Sequence[_Linearised]) -> Floats:
        """The information of these series together. They are weighted by a growing size only if
        the reported fit was."""
        plain = np.vstack([part.rows for part in parts])
        selected = self.summary["selected"]
        noise = [each["model"] for each in self.summary["fits"][selected]["noise"].values()]
        weighted = [
            selected != ANCHORED and "growing" in noise[x.series.like.output] for x in parts
        ]
        weights = [x.growth ** -float(w) for x, w in zip(parts, weighted, strict=True)]
        basis, strength, turn = np.linalg.svd(plain * np.concatenate(weights)[:, None], False)
        pieces = np.split(basis, np.cumsum([len(part.rows) for part in parts])[:-1])
        covariance = np.zeros((2, self.cases, *[basis.shape[1]] * 2))
        for k, found in enumerate(self.anchor.findings):
            mine = [i for i, part in enumerate(parts) if part.series.like.output == k]
            series = [Resampled(parts[i].series.time, parts[i].series.like.grid) for i in mine]
            columns = [
                pieces[i] * (parts[i].growth * weights[i] / parts[i].scale)[:, None] for i in mine
            ]
            if found.spectra.periodogram.freedom.sum() < 2:  # the fit left nothing to learn from
                covariance += sum(pieces[i].T @ pieces[i] for i in mine)
            elif mine:
                powers = found.powers[(self._levels(k) * N_SPECTRA).astype(int)]
                covariance += covariances(found.spectra.periodogram, powers, series, columns)
        size = np.trace(covariance, axis1=2, axis2=3)[..., None, None]
        slopes = strength[:, None] * turn
        real = slopes.T @ np.linalg.inv(covariance + 1e-12 * size * np.eye(len(slopes))) @ slopes
        return np.array([*real, np.broadcast_to(plain.T @ plain, real[0].shape)])
