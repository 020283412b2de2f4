"""Complete a user's model from the data: its rules, its starts and its missing priors."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from lagfit.errors import listed, number
from lagfit.inference.accuracy import cannot_evaluate
from lagfit.inference.curves import Curves
from lagfit.inference.starts import Found, Search
from lagfit.inference.work import use_bdf_if_stiff
from lagfit.models.custom.binding import signal_model
from lagfit.models.custom.defaults import (
    default_prior,
    unconstrained,
    with_parameters,
    with_rules_applied,
)
from lagfit.models.custom.definition import Model
from lagfit.models.priors import Prior, parse_prior
from lagfit.models.problem import Problem, SignalModel
from lagfit.records.caution import Caution, Flag
from lagfit.series.dataset import Dataset
from lagfit.series.experiment import labelled
from lagfit.series.features import features
from lagfit.workflow.options import Options

Bind = Callable[[SignalModel, Dataset, Options], Problem]
WORSE = 1.01  # times the best residuals: a start that ends there has ended somewhere else


def completed(model: Model, dataset: Dataset, options: Options, bind: Bind) -> Problem:
    """Its problem, whose recipe has no rule left, and has every default prior written out."""
    dataset.check()
    longest = max((s for s in dataset.series if not s.output), key=lambda s: len(s.values))
    ruled, model = model, with_rules_applied(model, features(longest.time, longest.values))
    notes = [
        f"took {name} = {model.constants[name]:.10g} from the data; --set {name}=... changes that"
        for name in ruled.ruled_constants
        if model.constants[name] != ruled.constants[name] and name not in options.settings
    ]
    defaults = [k for k, p in model.parameters.items() if p.default and k not in options.priors]
    if not defaults:
        problem = bind(signal_model(model), dataset, options)
        return replace(problem, notes=[*problem.notes, *notes])
    search = _search(model, dataset, options, bind, defaults)
    if (found := search.run()) is None:
        raise cannot_evaluate(search.curves.signal, "at any starting point")
    own = _for_each_experiment(search, found, options)
    entries: dict[str, dict[str, object]] = {}
    for name in defaults:
        value, reach = (
            found.values[name],
            max(abs(x[name] - found.values[name]) for x in [found.values, *own.values()]),
        )
        prior = default_prior(value, max(found.widths[name], 3 * reach), name in found.signed)
        entries[name] = {"prior": prior, "start": value}
    starts = {name: x for name, x in found.values.items() if name not in defaults}
    starts |= {
        labelled(k, label): x[k] for label, x in own.items() for k in _separate(model, options)
    }
    starts |= {name: x for name, x in options.start.items() if name not in model.parameters}
    model = with_parameters(model, entries)
    problem = bind(signal_model(model), dataset, replace(options, start=starts))
    sized = any(output.sd for output in model.outputs.values())  # the search leaves sizes alone
    searched = not sized and (own or not _separate(model, options))
    priors = [f"{name} ~ {model.parameters[name].prior:.3g}" for name in defaults]
    notes.append(f"default priors, centred on the best fit: {listed(priors)}")
    if options.start.keys() >= {axis.name for axis in search.axes} and found.from_start > WORSE:
        notes.append(
            "a search found a better fit than --start leads to; to stay near those values, give "
            "--prior in their place"
        )
    return replace(
        problem.starting_at(problem.starts.values, 1 if searched else None),
        defaults=defaults,
        notes=[*problem.notes, *notes],
        cautions=[*problem.cautions, *_about_rival(found)],
    )


def _search(
    model: Model, dataset: Dataset, options: Options, bind: Bind, defaults: list[str]
) -> Search:
    plain = Options(
        settings=options.settings, settings_from=options.settings_from, family=options.family
    )
    problem = bind(signal_model(unconstrained(model)), dataset, plain)
    given = {k: parse_prior(text, k) for k, text in options.priors.items() if k in model.parameters}
    priors = {name: prior for name, prior in model.priors(given).items() if name not in defaults}
    starts = {name: p.start for name, p in model.parameters.items() if p.start is not None}
    starts |= {
        k: number(x, f"the start of {k}") for k, x in options.start.items() if k in model.parameters
    }
    search = Search(Curves(model, problem), priors, starts, np.arange(len(problem.observed)))
    search.check_starts()
    typical = {axis.name: axis.typical for axis in search.axes}
    problem = use_bdf_if_stiff(problem, np.array([typical.get(k, 1.0) for k in model.parameters]))
    return replace(search, curves=Curves(model, problem)) if problem.solver else search


def _separate(model: Model, options: Options) -> list[str]:
    return [
        name
        for name, p in model.parameters.items()
        if (p.per_experiment or name in options.separate) and name not in options.varying
    ]


def _for_each_experiment(
    search: Search, pooled: Found, options: Options
) -> dict[str, Mapping[str, float]]:
    """Its own best values, with the shared ones held, if those are cheap to find."""
    curves, experiments = search.curves, search.curves.problem.dataset.experiments
    separate = _separate(curves.model, options)
    if not (separate and curves.in_numpy and len(experiments) > 1):
        return {}
    held = {
        name: Prior.of("normal", x, 1e-6 * (abs(x) or pooled.widths[name]))
        for name, x in pooled.values.items()
        if name not in [*separate, *search.linear]
    }
    each = {
        run.label: Search(
            curves, {**search.priors, **held}, pooled.values, np.flatnonzero(curves.experiment == e)
        ).run()
        for e, run in enumerate(experiments)
        if np.sum(curves.experiment == e) > len(pooled.values)
    }
    signs = [(name, np.sign(pooled.values[name])) for name in pooled.signed]
    return {
        label: found.values
        for label, found in each.items()
        if found and all(np.sign(found.values[name]) == sign for name, sign in signs)
    }


def _about_rival(found: Found) -> list[Caution]:
    near = ", ".join(f"{name} = {x:.4g}" for name, x in found.rival.items())
    doubt = "other values fit as well"
    text = f"{doubt}, near {near}; the intervals are for those shown, and --start chooses"
    return [Caution(Flag.SEVERAL_MODES, text, doubt)] * bool(near)
