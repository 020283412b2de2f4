"""Find a signal model by its name, its formula or its file."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from lagfit.errors import InputError, suggest
from lagfit.models import constant, herg, logistic, voltammetry
from lagfit.models.custom.binding import signal_model
from lagfit.models.custom.definition import Model
from lagfit.models.custom.formula import formula_model, is_formula
from lagfit.models.problem import SignalModel
from lagfit.models.sbml.collection import is_petab
from lagfit.runtime.files import shipped

ModelLike = str | os.PathLike[str] | Model
BUILT_IN = {m.name: m for m in (constant.MODEL, logistic.MODEL, herg.MODEL, voltammetry.MODEL)}
_ABOUT = {
    "constant": "A constant mean (built in).",
    "logistic": "Logistic growth (built in).",
    "herg": "The hERG channel's current under a voltage protocol (built in).",
    "voltammetry": "The current of AC voltammetry (built in).",
}


def find_model(model: ModelLike, settings: Mapping[str, object] | None = None) -> SignalModel:
    if callable(model):
        raise InputError(
            "a Python function cannot be the model, because Stan must differentiate it; give its "
            'formula as text, such as "A * exp(-k * t)", or as a lagfit.Model, '
            "or fit it with curve_fit and call lagfit.diagnose(function, x, y, estimates)"
        )
    if model == "logistic" and logistic.has_baseline(settings or {}):
        return logistic.WITH_BASELINE
    if isinstance(model, Model):
        return signal_model(model)
    if str(model) in BUILT_IN:
        return BUILT_IN[str(model)]
    path = Path(str(model))
    if isinstance(model, str) and not os.path.isfile(model):
        if model in ready_models():
            return signal_model(Model.from_file(ready_models()[model]))
        if is_formula(model):
            return signal_model(formula_model(model))
    if path.suffix.lower() in (".xml", ".sbml"):
        raise InputError(f"{path} is SBML; name it under [sbml] in a .toml model file")
    if is_petab(path):
        raise InputError(f"{path} is a PEtab problem; give it alone to fit, export or evaluate")
    if path.suffix.lower() == ".stan":
        raise InputError(f"{path} is Stan code; name it under [stan] in a .toml model file")
    if path.suffix.lower() != ".toml" and not os.path.isfile(path):
        close = suggest(str(model), [*BUILT_IN, *ready_models()])
        raise InputError(
            f"unknown model {str(model)!r}; {close + ' Otherwise ' if close.endswith('?') else ''}"
            f"give a formula in t, a .toml file, or one of {', '.join(BUILT_IN)} and the others "
            "that `lagfit models` lists"
        )
    return signal_model(Model.from_file(path))


@cache
def ready_models() -> dict[str, Path]:
    """The model files that lagfit ships, by name."""
    return {path.stem: path for path in sorted(shipped("data", "models").glob("*.toml"))}


def about_models() -> dict[str, str]:
    """A line on each built-in model, and each ready one's opening comment."""
    ready = {
        k: path.read_text(encoding="utf-8").partition("\n")[0] for k, path in ready_models().items()
    }
    return {k: line.lstrip("# ") for k, line in ready.items()} | _ABOUT


def model_text(name: str) -> str:
    """A ready model's file, to be edited."""
    if name in BUILT_IN:
        raise InputError(
            f"{name} is built in, and has no model file; `lagfit export` writes its Stan program"
        )
    if name not in ready_models():
        raise InputError(f"there is no ready model {name!r}; {suggest(name, ready_models())}")
    return ready_models()[name].read_text(encoding="utf-8")
