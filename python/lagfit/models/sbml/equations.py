"""An SBML model's equations, as the constants, expressions and states of a model file."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping

from lagfit.errors import InputError
from lagfit.models.custom.derived import Formula, Quantity
from lagfit.models.custom.expression import NAME, parse
from lagfit.models.sbml.document import Sbml, participants
from lagfit.models.sbml.events import event_targets, timed_changes
from lagfit.models.sbml.maths import (
    Element,
    MathTree,
    expression,
    identifiers,
    literal,
    names_in,
    unsupported,
)

MAX_STATES = 100
Text = Callable[[], str]  # an expression that is written only if it is needed
Entry = dict[str, object]  # of a table of a model file, such as one state's
Override = Callable[[Text], str]  # from the SBML value to the one that is used


class Equations:
    """`given` are identifiers whose values come from elsewhere, under the same names.

    `overrides` change the value of a constant, or the initial value of a state. The species in
    `held` are states even if nothing changes them. `start` is the time of the initial values.
    """

    def __init__(
        self,
        sbml: Sbml,
        given: Collection[str] = (),
        overrides: Mapping[str, Override] | None = None,
        held: Collection[str] = (),
        start: float = 0.0,
    ) -> None:
        self._sbml, self.model = sbml, sbml.model
        self.given, self.overrides, self._start = given, dict(overrides or {}), start
        self.constants: dict[str, float] = {}
        self.expressions: dict[str, str] = {}  # each after those that it uses
        self.copied: set[str] = set()  # names whose formulas went into a start or an event
        self._names: dict[str, str] = {}
        self._unfinished: list[str] = []
        model = self.model
        self._rules = {rule.getVariable(): rule for rule in model.getListOfRules()}
        self._assigned = {each.getSymbol(): each for each in model.getListOfInitialAssignments()}
        self._species = {each.getId(): each for each in model.getListOfSpecies()}
        self._reactions = {each.getId(): each for each in model.getListOfReactions()}
        self._references: dict[str, Element] = {}
        self._changes: dict[str, list[tuple[str, Element, str]]] = defaultdict(list)
        for key, reaction in self._reactions.items():
            for sign, part in participants(reaction):
                if part.isSetId():
                    self._references[part.getId()] = part
                species = self._species[part.getSpecies()]
                if not (species.getBoundaryCondition() or species.getConstant()):
                    self._changes[part.getSpecies()].append((sign, part, key))
        rated = [key for key, rule in self._rules.items() if rule.isRate()]
        self.computed = {*self._rules, *self._reactions} - set(rated)  # by a formula, at all times
        changed = [*rated, *event_targets(model)]
        varying = {*changed, *self._changes, *held} - self.computed
        self.state_ids = [k for k in dict.fromkeys([*self._species, *changed]) if k in varying]
        if len(self.state_ids) > MAX_STATES:
            raise InputError(
                f"the model has {len(self.state_ids)} states, over the limit of {MAX_STATES}; "
                "give a smaller one"
            )

    @property
    def ids(self) -> list[str]:
        """Of everything that has a value."""
        plain = [*self.model.getListOfParameters(), *self.model.getListOfCompartments()]
        return [*self._species, *(x.getId() for x in plain), *self._references, *self._reactions]

    def name(self, key: str) -> str:
        """An identifier as a name that a model file allows, and that no other has."""
        if key not in self._names:
            name = (
                key
                if NAME.fullmatch(key)
                else re.sub(r"\W", "_", key, flags=re.ASCII).strip("_")[:50]
            )
            name = name if NAME.fullmatch(name) and name != "t" else f"id_{name}".rstrip("_")
            while name in self._names.values() or (
                name != key and self.model.getElementBySId(name)
            ):
                name += "1"
            self._names[key] = name
        return self._names[key]

    def given_name(self, key: str) -> str:
        """The name under which its value is given, which is its identifier unless that is taken."""
        return self.name(f"given {key}" if key in [*self.overrides, *self.state_ids] else key)

    def states(self, inputs: Collection[str] = ()) -> dict[str, Entry]:
        """`inputs` are those of the given values that vary in time."""
        varying = {"t", *inputs, *map(self.name, self.state_ids)}
        for key, species in self._species.items():
            diluted = self._is_concentration(key) and key not in [*self.computed, *inputs]
            if diluted and self.sources(self.value(species.getCompartment())) & varying:
                raise unsupported(
                    f"compartments whose size changes, such as {species.getCompartment()!r}"
                )
        events = timed_changes(self.model, self.fixed, self._uses_a_state, self._start)
        return {
            self.name(k): {"initial": self.at_start(k), "rate": self._rate(k), **events.get(k, {})}
            for k in self.state_ids
        }

    def value(self, key: str) -> str:
        """The name for its value at any time, which is defined if it was not yet."""
        name = self.name(key)
        if key in self.state_ids or name in self.expressions:
            return name
        if key in self.computed:
            return self._define(name, lambda: expression(self._formula(key), self.value))
        derived = key not in self.given and (key in self._assigned or key in self._species)
        if key in self.overrides or derived:
            return self._define(name, lambda: self._initial(key))
        if key not in self.given:
            self.constants[name] = self._number(key)
        return name

    def at_start(self, key: str) -> str:
        if key in self.state_ids:
            return self._define(self.name(f"initial {key}"), lambda: self._initial(key))
        if key in self.computed:
            return self._define(
                self.name(f"initial {key}"), lambda: self._at_start(self._formula(key))
            )
        return self.value(key)

    def sources(self, text: str) -> set[str]:
        """The names that an expression uses, directly or through others."""
        names = names_in(text)
        for name, formula in reversed(self.expressions.items()):
            if name in names:
                names |= names_in(formula)
        return names

    def fixed(self, tree: MathTree) -> float | None:
        """A formula's value, if the SBML file's numbers decide it.

        Those numbers become expressions, since --set would change a constant but not this value.
        """
        text = expression(tree, self.value)
        if (value := self._evaluate(text)) is not None:
            self.copied |= (used := self.sources(text))
            numbers = {k: literal(self.constants.pop(k)) for k in sorted(used & {*self.constants})}
            self.expressions = numbers | self.expressions
        return value

    def largest_start(self) -> float:
        """Of the species that are states; 0 if the SBML file's numbers do not decide it."""
        starts = [self._evaluate(self.at_start(k)) for k in self.state_ids if k in self._species]
        return 0.0 if None in starts else max((abs(x) for x in starts if x), default=0.0)

    def _evaluate(self, text: str) -> float | None:
        if not (used := self.sources(text)) <= {*self.constants, *self.expressions}:
            return None
        texts = [*(pair for pair in self.expressions.items() if pair[0] in used), ("", text)]
        steps = [(name, parse(source, name or "a formula", used)) for name, source in texts]
        value = float(Quantity(Formula(steps, [], ""), self.constants)({}))
        return value if math.isfinite(value) else None

    def _uses_a_state(self, tree: MathTree) -> bool:
        used = self.sources(expression(tree, self.value))
        return not used.isdisjoint(map(self.name, self.state_ids))

    def _define(self, name: str, text: Text) -> str:
        if name in self._unfinished:
            circle = " -> ".join([*self._unfinished[self._unfinished.index(name) :], name])
            raise InputError(f"the SBML model's formulas go in a circle ({circle}); break it")
        if name not in self.expressions:
            self._unfinished.append(name)
            try:
                self.expressions[name] = text()
            finally:
                self._unfinished.pop()
        return name

    def _at_start(self, tree: MathTree) -> str:
        self.copied |= set(map(self.name, identifiers(tree) & {*self.computed, *self.state_ids}))
        return expression(tree, self.at_start, literal(self._start))

    def _formula(self, key: str) -> MathTree:
        owner = self._rules.get(key) or self._reactions[key].getKineticLaw()
        if owner is None or owner.getMath() is None:
            raise InputError(f"the SBML reaction {key!r} has no kinetic law; give it one")
        return owner.getMath()

    def _is_concentration(self, key: str) -> bool:
        """Whether the species stands for that in formulas, and not for its amount."""
        species = self._species[key]
        compartment = self.model.getCompartment(species.getCompartment())
        point = compartment and compartment.getSpatialDimensionsAsDouble() == 0
        return not (species.getHasOnlySubstanceUnits() or (point and not compartment.isSetSize()))

    def _rate(self, key: str) -> str:
        """For a species, the sum over its reactions is a change of amount."""
        if key in self._rules:
            return expression(self._formula(key), self.value)
        if key not in self._changes:
            return "0"
        terms = []
        for sign, part, reaction in self._changes[key]:
            count = self._stoichiometry(part)
            terms.append(f"{sign} " + f"{count} * " * (count != "1.0") + self.value(reaction))
        rate, species = " ".join(terms), self._species[key]
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            rate = f"({rate}) * {self.value(factor)}"
        if self._is_concentration(key):
            rate = f"({rate}) / {self.value(species.getCompartment())}"
        return rate

    def _stoichiometry(self, part: Element) -> str:
        if part.isSetStoichiometryMath():
            if (tree := part.getStoichiometryMath().getMath()) is None:
                raise InputError("an SBML stoichiometryMath has no formula; give it one")
            return expression(tree, self.value)
        return self.value(part.getId()) if part.isSetId() else literal(_count(part))

    def _initial(self, key: str) -> str:
        if key in self.overrides:
            return self.overrides[key](lambda: self._declared_initial(key))
        return self._declared_initial(key)

    def _declared_initial(self, key: str) -> str:
        if key in self.given:
            return self.given_name(key)
        if key in self._assigned:
            return self._at_start(self._assigned[key].getMath())
        if (species := self._species.get(key)) is None:
            return literal(self._number(key))
        if is_amount := species.isSetInitialAmount():
            initial = literal(species.getInitialAmount())
        elif species.isSetInitialConcentration():
            initial = literal(species.getInitialConcentration())
        else:
            return "0.0"
        if is_amount != self._is_concentration(key):
            return initial
        return f"{initial} {'/' if is_amount else '*'} {self.at_start(species.getCompartment())}"

    def _number(self, key: str) -> float:
        if key in self._references:
            value = _count(self._references[key])
        elif compartment := self.model.getCompartment(key):
            value = compartment.getSize() if compartment.isSetSize() else 1.0
        elif (parameter := self.model.getParameter(key)) is None:
            raise InputError(
                f"{key[:60]!r} is nothing that the model or its tables define; correct it"
            )
        elif parameter.isSetValue():
            value = parameter.getValue()
        else:
            raise InputError(f"the SBML parameter {key!r} has no value; give it one")
        if not math.isfinite(value):
            raise unsupported(f"the number {value}, which is the value of {key!r}")
        return float(value)


def _count(part: Element) -> float:
    count = float(part.getStoichiometry() / part.getDenominator())
    return 1.0 if math.isnan(count) else count
