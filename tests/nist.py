"""NIST's reference problems for nonlinear regression, read from their own files."""

import re
from typing import NamedTuple

import numpy as np


class Certified(NamedTuple):
    formula: str
    data: tuple
    starts: list
    values: dict
    errors: dict


def certified(path):
    text = path.read_text()
    formula = re.search(r"\n\s+y\s+=(.*?)\+\s+e\s", text.partition("Model:")[2], re.DOTALL)[1]
    formula = re.sub(r"\bx\b", "t", formula.replace("[", "(").replace("]", ")"))
    rows = re.findall(r"(?m)^\s+(b\d+) =\s+(\S+)\s+(\S+)\s+(\S+)\s+(\S+)\s*$", text)
    first, second, values, errors = ({r[0]: float(r[k]) for r in rows} for k in range(1, 5))
    y, x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    return Certified(formula, (x, y), [first, second], values, errors)
