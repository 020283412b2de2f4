"""A changed model as the text of a model file, which starts from its refit."""

import json
import re
import textwrap
from collections.abc import Mapping

import numpy as np

from lagfit.models.bounded import with_values
from lagfit.models.custom.definition import SECTIONS
from lagfit.models.custom.keys import TomlTable
from lagfit.models.priors import Prior
from lagfit.report.text import printable
from lagfit.series.experiment import family
from lagfit.workflow.changes.draft import Draft
from lagfit.workflow.changes.variant import Refit

_SHORT_FOR = {"outputs": "value", "derived": "value"}


def written(fit: Refit, derived: TomlTable) -> Draft | None:
    """With the priors, settings and `derived` quantities that options gave the first fit."""
    variant, base, draft = fit.variant, fit.variant.base, fit.variant.draft()
    if draft is None:
        return None
    values = with_values(variant.signal.problem.bounded, fit.values)
    priors = {name: prior for change in variant.changes for name, prior in change.priors.items()}
    for change in variant.changes:
        lone = change.on_curve.sizes if change.on_curve and len(change.on_curve.sizes) == 1 else ()
        priors |= {k: _around(p, values[k], k in lone) for k, p in change.priors.items()}
    as_filed = draft.model().priors({})
    priors |= {name: prior for name, prior in base.priors.items() if prior != as_filed[name]}
    for name, entry in draft["parameters"].items():
        if name in priors:
            entry["prior"] = f"{priors[name]:.13g}"
        entry["start"] = float(np.median([x for k, x in values.items() if family(k) == name]))
        rounded, prior = float(f"{entry['start']:.7g}"), priors.get(name, as_filed[name])
        if prior.lower < rounded < prior.upper and prior.family != "uniform":  # as a time may be
            entry["start"] = rounded
        if name in [*base.problem.own, *variant.own]:
            entry["per"] = "experiment"
        if name in base.problem.population:
            entry["spread"] = str(base.problem.population[name].prior)
        elif "spread" in entry and len(base.problem.dataset.experiments) > 1:
            del entry["spread"]
        if not entry.get("unit", True):
            del entry["unit"]
    for name, value in base.settings.items():
        draft["constants" if name in draft["constants"] else "solver"][name] = value
    draft["derived"].update(derived)
    return draft


def _around(prior: Prior, value: float, is_size: bool) -> Prior:
    """A prior near the refit, so that an added term cannot swap with one of the model's own."""
    if prior.family == "loguniform":
        return Prior.of("lognormal", np.log(float(f"{value:.3g}")), 1)
    rounded = float(f"{value:.2g}")
    return Prior.of("normal", rounded, 2 * abs(rounded)) if is_size and rounded else prior


def toml_text(draft: Draft, comment: str) -> str:
    lines = printable(textwrap.wrap(comment, 98, initial_indent="# ", subsequent_indent="# "))
    for section in (section for section in SECTIONS if draft[section]):
        lines += f"\n\n[{section}]"
        for key, entry in draft[section].items():
            if isinstance(entry, Mapping) and list(entry) == [_SHORT_FOR.get(section)]:
                (entry,) = entry.values()
            lines += f"\n{_key(key)} = {_value(entry)}"
    return lines + "\n"


def _key(key: str) -> str:
    return key if re.fullmatch(r"\w+", key, re.ASCII) else _value(key)


def _value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_value(x)}" for k, x in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    # JSON's strings are TOML's, but for one control character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
