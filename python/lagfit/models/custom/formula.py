"""A formula as a model: every name but t is a parameter."""

import re

from lagfit.errors import InputError
from lagfit.models.custom.definition import Model
from lagfit.models.custom.expression import MODULE, NAME

KEY = "the formula"
# Nobody means these as parameters.
_FUNCTIONS = (
    "exp",
    "log",
    "ln",
    "log10",
    "sqrt",
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "tanh",
    "erf",
)
_TIMES = ("x", "time", "T", "X", "Time")
_WORD = re.compile(rf"(?<![\w.])(?<!\d\.)({MODULE})?([A-Za-z]\w*)\s*(\(|\^|\*\*)?", re.ASCII)


def is_formula(text: str) -> bool:
    """Whether it is meant as one, and not as the name of a model or a file."""
    if re.search(r"\.[A-Za-z]\w*\s*$", re.sub(MODULE, "", text)):
        return False
    return bool(re.search(r"[*^(+=]|(?<![\w.])t(?![\w.])", text))


def formula_model(text: str) -> Model:
    """It may begin with its output's name, as in "signal = A * exp(-t / tau)"."""
    text = " ".join(text.split())
    named = re.fullmatch(r"(\w+)(?: ?\( ?t ?\))? ?=(?!=) ?(.*)", text)
    output, value = named.groups() if named else ("y", text)
    names = [
        name
        for module, name, after in _WORD.findall(value)
        if not (module or after == "(" or name == "pi" or (name == "e" and after))
    ]
    if bare := [name for name in names if name in _FUNCTIONS]:
        raise InputError(f"{KEY} uses {bare[0]}, which is a function; write {bare[0]}(...)")
    if odd := [name for name in names if not NAME.fullmatch(name)]:
        raise InputError(
            f"{odd[0]!r} in {KEY} cannot name a parameter; end it with a letter or digit"
        )
    parameters: dict[str, object] = {name: {} for name in names if name != "t"}
    try:
        model = Model(text, parameters=parameters or {"t0": {}}, outputs={output: value})
    except InputError as error:
        raise InputError(str(error).replace(f"outputs.{output}", KEY)) from None
    if "t" not in names:
        cure = 'call the time t, as in "b + A * exp(-k * t)", or fit the model constant'
        if meant := next((name for name in _TIMES if name in names), None):
            cure = 'call the time t: "' + re.sub(rf"\b{meant}\b", "t", text) + '"'
        raise InputError(f"{KEY} has no t, so it does not change with time; {cure}")
    if not parameters:
        raise InputError(f'{KEY} has no parameter to fit; name one, as in "a * ({value})"')
    return model
