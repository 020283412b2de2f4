"""The problems of PEtab's benchmark collection that can be fitted by name."""

import tomllib
from pathlib import Path

from lagfit.published.download import Published
from lagfit.runtime.files import shipped


def published_problems() -> dict[str, Published]:
    manifest = tomllib.loads(shipped("data", "petab.toml").read_text(encoding="utf-8"))
    url = "https://raw.githubusercontent.com/{repository}/{commit}/{path}".format(**manifest)
    return {
        name: Published(
            name, "petab", f"benchmarks/{name}", files, {k: f"{url}{name}/{k}" for k in files}
        )
        for name, files in manifest["problems"].items()
    }


def is_petab(model: object) -> bool:
    """Whether it is a PEtab problem's file or name. Nothing is fetched."""
    if not isinstance(model, str | Path):
        return False
    return _is_yaml(model) or (not Path(model).is_file() and str(model) in published_problems())


def problem_file(model: str | Path) -> Path:
    """The .yaml file of a PEtab problem, fetched if need be."""
    return Path(model) if _is_yaml(model) else published_problems()[str(model)].fetch()[0]


def _is_yaml(model: str | Path) -> bool:
    return Path(model).suffix.lower() in (".yaml", ".yml")
