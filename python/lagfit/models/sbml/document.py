"""Read an SBML file, and refuse what is invalid or unsupported in it."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from lagfit.errors import InputError
from lagfit.models.sbml.maths import Element, MathTree, children, library, unsupported
from lagfit.reading.layouts.cells import decode, read_bytes

MAX_BYTES = 20_000_000
_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>'  # true of any text once it is decoded
# libSBML's words for an attribute that it could not read, and so left unset.
_UNREADABLE = re.compile(r"MustBe(Boolean|Double|Integer)|must be an? (boolean|double|integer)")


@dataclass(frozen=True)
class Sbml:
    """A model whose functions are written out, and whose local parameters are made global."""

    document: Element  # libSBML's, which owns all the rest
    promoted: dict[str, list[str]]  # by a local parameter's ID, its new one in each reaction

    @property
    def model(self) -> Element:
        return self.document.getModel()


def read_sbml(path: Path) -> Sbml:
    sbml = library("libsbml")
    text = decode(read_bytes(path, MAX_BYTES))[0]
    if "<!ENTITY" in text:
        raise unsupported(f"XML entities, which {path} declares")
    document = sbml.readSBMLFromString(re.sub(r"\A<\?xml[^>]*\?>", _DECLARATION, text))
    errors = [document.getError(i) for i in range(document.getNumErrors())]
    _refuse_packages(document)
    grave = [error for error in errors if _loses_content(error)]
    if grave or document.getModel() is None:
        cause = " ".join((grave or errors)[0].getShortMessage().split()) if errors else "no model"
        raise InputError(f"{path} is not valid SBML ({cause}); correct it")
    model = document.getModel()
    _drop_empty_formulas(model)
    _refuse_unsupported(model)
    if cause := _contradiction(model):
        raise InputError(f"{path} is not valid SBML ({cause}); correct it")
    _expand_functions(document, path)
    return Sbml(document, _promote_local_parameters(document.getModel()))


def participants(reaction: Element) -> list[tuple[str, Element]]:
    """Its reactants and products, each after the sign of its change."""
    return [
        *(("-", part) for part in reaction.getListOfReactants()),
        *(("+", part) for part in reaction.getListOfProducts()),
    ]


def _loses_content(error: Element) -> bool:
    """Published models break many rules that change no number, and those are let pass."""
    sbml = library("libsbml")
    unread = (
        error.isXML()
        or error.getCategory() == sbml.LIBSBML_CAT_MATHML_CONSISTENCY
        or error.getErrorId() == sbml.UnrecognizedElement
        or _UNREADABLE.search(error.getMessage())
    )
    return bool(error.isFatal() or (error.isError() and unread))


def _refuse_packages(document: Element) -> None:
    """A package is marked as required if it can change the model's mathematics."""
    spaces, model = document.getNamespaces(), document.getModel()
    for uri in map(spaces.getURI, range(spaces.getLength() if spaces else 0)):
        match = re.fullmatch(r"http://www.sbml.org/sbml/level3/version\d/(\w+)/version\d+", uri)
        if match and match[1] == "comp":
            if model and (plugin := model.getPlugin("comp")) and plugin.getNumSubmodels():
                raise unsupported("SBML's submodels")
        elif match and document.getPackageRequired(uri):
            raise unsupported(f"SBML's package {match[1][:20]!r}")


def _drop_empty_formulas(model: Element) -> None:
    """From Level 3 Version 2, an element without its formula is as if it were absent."""
    lists = [model.getListOfRules(), model.getListOfInitialAssignments()]
    lists += [event.getListOfEventAssignments() for event in model.getListOfEvents()]
    for elements in lists:
        for i in reversed(range(len(elements))):
            if elements[i].isSetMath():
                continue
            if (model.getLevel(), model.getVersion()) < (3, 2):
                raise InputError(
                    f"an SBML {elements[i].getElementName()} has no formula; give it one"
                )
            elements.remove(i)


def _refuse_unsupported(model: Element) -> None:
    if any(rule.isAlgebraic() for rule in model.getListOfRules()):
        raise unsupported("SBML's algebraic rules")
    if any(r.isSetFast() and r.getFast() for r in model.getListOfReactions()):
        raise unsupported("SBML's fast reactions")


def _contradiction(model: Element) -> str:
    """Where the model says two things of one quantity, or changes one that it lacks."""
    rules = model.getListOfRules()
    parts = [part for r in model.getListOfReactions() for _, part in participants(r)]
    quantities = [*model.getListOfSpecies(), *model.getListOfParameters()]
    quantities += [*model.getListOfCompartments(), *model.getListOfReactions(), *parts]
    ids = [each.getId() for each in quantities if each.isSetId()]
    ruled = [rule.getVariable() for rule in rules]
    always = [rule.getVariable() for rule in rules if rule.isAssignment()]
    initial = [each.getSymbol() for each in model.getListOfInitialAssignments()]
    by_event = {
        each.getVariable()
        for event in model.getListOfEvents()
        for each in event.getListOfEventAssignments()
    }
    reacting = {part.getSpecies() for part in parts}
    species = {each.getId(): each for each in model.getListOfSpecies()}
    floating = {key for key, each in species.items() if not each.getBoundaryCondition()}
    for keys, cause in [
        (_repeated(ids), "is defined twice"),
        (_repeated(ruled), "has two rules"),
        (_repeated(initial), "has two initial assignments"),
        ({*ruled, *initial, *by_event} - set(ids), "is assigned, but not defined"),
        (reacting - species.keys(), "is in a reaction, but is no species"),
        (reacting & floating & set(ruled), "is changed by both a rule and a reaction"),
        (by_event & set(always), "is set by both an assignment rule and an event"),
    ]:
        if keys:
            return f"{min(keys)[:60]!r} {cause}"
    return ""


def _repeated(keys: list[str]) -> set[str]:
    return {key for key, count in Counter(keys).items() if count > 1}


def _expand_functions(document: Element, path: Path) -> None:
    sbml = library("libsbml")
    wanted = sbml.ConversionProperties()
    wanted.addOption("expandFunctionDefinitions", True)
    document.setApplicableValidators(0)
    if document.convert(wanted) != sbml.LIBSBML_OPERATION_SUCCESS:
        raise InputError(
            f"libSBML cannot write out the function definitions in {path}; "
            "check it with an SBML validator"
        )


def _promote_local_parameters(model: Element) -> dict[str, list[str]]:
    """Each becomes REACTION_PARAMETER, as in libSBML's converter, which keeps no record."""
    promoted: dict[str, list[str]] = {}
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        locals_of_law = [law.getParameter(i) for i in range(law.getNumParameters())] if law else []
        for local in locals_of_law:
            key = stem = f"{reaction.getId()}_{local.getId()}"
            count = 0
            while model.getElementBySId(key) or law.getParameter(key):
                key = f"{stem}_{(count := count + 1)}"
            parameter = model.createParameter()
            parameter.setId(key)
            if local.isSetValue():
                parameter.setValue(local.getValue())
            if law.isSetMath():
                _rename(law.getMath(), local.getId(), key)
            promoted.setdefault(local.getId(), []).append(key)
    return promoted


def _rename(tree: MathTree, old: str, new: str) -> None:
    if tree.getType() == library("libsbml").AST_NAME and tree.getName() == old:
        tree.setName(new)
    for child in children(tree):
        _rename(child, old, new)
