"""The software that a result should name."""

import platform
import sys

import numpy as np
import scipy


def versions(engine: str) -> dict[str, str]:
    """Asked after a fit, which has imported its engines. The embedded one finds every mode."""
    found = {"stanli": sys.modules["stanli"].__version__}
    if engine == "cmdstan" and (interface := sys.modules.get("cmdstanpy")):
        found["CmdStan"] = ".".join(map(str, interface.cmdstan_version() or "?"))
    others = {"NumPy": np.__version__, "SciPy": scipy.__version__}
    return found | others | {"Python": platform.python_version()}
