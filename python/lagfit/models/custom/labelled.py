"""Formulas that name one experiment's or one group's value, such as "r[drug] / r[control]"."""

import re
from collections.abc import Collection, Mapping

from lagfit.errors import InputError, suggest
from lagfit.models.custom.constants import Constants
from lagfit.models.custom.derived import Quantity, read_derived
from lagfit.models.custom.keys import TomlTable
from lagfit.series.experiment import family

_STAND_IN = "labelled_value_"


def names_a_label(formula: object) -> bool:
    return isinstance(formula, str) and "[" in formula


def read_labelled(
    table: TomlTable, known: Collection[str], derived: Mapping[str, Quantity], constants: Constants
) -> dict[str, Quantity]:
    """`known` are the names in results, of which those that are `derived` follow from others.

    A label may be any text, so it is matched against those names and never parsed.
    """
    if not table:
        return {}
    first, *others = constants.values()
    sources: dict[str, str | float] = {
        k: x for k, x in first.items() if all(other[k] == x for other in others)
    }
    sources |= {name: name for name in known if name == family(name)}
    labelled = [name for name in dict.fromkeys(known) if name != family(name)]
    stand_ins = {name: f"{_STAND_IN}{i}" for i, name in enumerate(labelled)}
    stems = {*map(family, labelled)} - sources.keys()
    # Whatever else has the form of such a name is a mistake. A contrast is read as its two parts.
    single = [
        name for name in labelled if not (name in derived and derived[name].no_change is not None)
    ]
    pattern = "|".join(
        [
            *map(re.escape, sorted(single, key=len, reverse=True)),
            r"\w+\s*\[[^\]]*\]?",
            *(rf"{k}\b" for k in stems),
        ]
    )

    def stand_in(match: re.Match[str]) -> str:
        if (name := match[0]) not in stand_ins:
            kin = [each for each in single if family(each) == family(name).strip()] or single
            cure = suggest(name, kin) if kin else "the experiments share every parameter"
            lacks = "needs a label here" if name in stems else "is no value of this fit"
            raise InputError(f"{name} {lacks}; {cure}")
        return stand_ins[name]

    texts = {k: re.sub(rf"\b(?:{pattern})", stand_in, str(text)) for k, text in table.items()}
    sources |= {stand: name for name, stand in stand_ins.items()}
    fitted = {key: isinstance(value, str) for key, value in sources.items()}
    found = {}
    for name, formula in read_derived(texts, [*sources, *stems], {}, fitted).items():
        used = {key: sources[key] for key in formula.uses}
        parts = {k: derived[k] for k in used.values() if isinstance(k, str) and k in derived}
        found[name] = Quantity(formula, used, parts=parts)
    return found
