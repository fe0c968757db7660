"""An SBML model as equations, after section 4 of the level 3 specification.

A species' id stands for its concentration, or for its amount if it has only substance units. A reaction's id
stands for its rate, in amount per time. So for a concentration S in a compartment of fixed size V,

    S' = (sum over the reactions of stoichiometry * rate) * conversion factor / V.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from qlest.errors import DeckError, Place, notify, quoted
from qlest.exchange.algebra import build, combined, literal
from qlest.exchange.model import Amount, ImportedModel, assignment
from qlest.exchange.names import Names
from qlest.exchange.sbml.equations import ModelDraft, algebraic_unknowns, settled
from qlest.exchange.sbml.events import EventContext, live_events, on_ties, read_constraints, read_events
from qlest.exchange.sbml.file import SbmlFile, read_file
from qlest.exchange.sbml.mathml import MathReader
from qlest.formula.tree import NAN, ONE, ZERO, Expr, symbol, symbols


def read_model(path: Path, named_at: Place | None = None, settable: Collection[str] = ()) -> ImportedModel:
    """The model in a file. The first value of each `settable` id is held by a constant."""
    return _Reader(read_file(path, named_at)).model(settable)


class _Reader:
    def __init__(self, file: SbmlFile) -> None:
        self.file, self.sbml = file, file.model
        self.species = list(self.sbml.getListOfSpecies())
        self.reactions = list(self.sbml.getListOfReactions())
        references = [ref for reaction in self.reactions for ref, _ in _references(reaction) if ref.isSetId()]
        plain = [*self.sbml.getListOfCompartments(), *self.sbml.getListOfParameters()]
        self.elements = {each.getId(): each for each in (*plain, *self.species, *references)}
        self.names = Names()
        self.names.declare(
            ((e.getId(), file.place(e)) for e in (*plain, *self.species, *references, *self.reactions)),
            fixed=(each.getId() for each in plain if each.getConstant()),
        )
        self.math = MathReader(file, self.names)
        self.equations = ModelDraft(file.name)
        self.assigned: set[str] = set()  # the ids that a rule, an event or an initial assignment sets

    def model(self, settable: Collection[str]) -> ImportedModel:
        equations = self.equations
        self._read_values()
        self._read_rules()
        jumping = self._event_targets()
        gains = self._read_reactions()
        given = {*jumping, *equations.rules, *equations.rates, *(self.names[id_] for id_ in gains)}
        varying = (self.names[id_] for id_, each in self.elements.items() if not each.getConstant())
        free = [name for name in varying if name not in given]
        boundary = {self.names[each.getId()] for each in self.species if each.getBoundaryCondition()}
        equations.unknowns = algebraic_unknowns(equations, free, boundary)
        diluted = self._balance_species(gains, jumping)
        equations.discrete = {equations.amounts[n].name if n in equations.amounts else n for n in jumping}
        setting = EventContext(
            self.file,
            self.math,
            equations.amounts,
            diluted,
            equations.expanded,
            equations.changing(),
        )
        events = (*read_events(setting), *read_constraints(setting))
        named = [self.names[id_] for id_ in settable if id_ in self.elements]
        model = settled(equations, events, self.names, named)
        title = self.sbml.getName() or self.sbml.getId()
        species = frozenset(self.names[each.getId()] for each in self.species)
        assumed = [*self._assumed(free), *on_ties(events, setting)]
        for remark in assumed:
            notify(remark)
        return replace(model, title=title, credit=(*_credit(self.file), *assumed), species=species)

    def _assumed(self, free: Collection[str]) -> Iterator[str]:
        """`free` are the symbols that may change, but that no reaction, event or other rule changes."""
        equations = self.equations
        if left := [n for n in symbols(*equations.algebraic) if n in free and n not in equations.unknowns]:
            chosen, others = ", ".join(equations.unknowns), ", ".join(left)
            yield f"The algebraic rules are taken to determine {chosen}, and not {others}."
        for each in self.sbml.getListOfCompartments():
            if not (
                each.isSetSize() or each.getId() in self.assigned or each.getSpatialDimensionsAsDouble() == 0
            ):
                yield f"The compartment {each.getId()} has no size, so it is taken as 1."

    def _target(self, id_: str, element: Any) -> str:
        if id_ not in self.elements:
            raise self.file.error(element, f"{quoted(id_)} is assigned to, but is not declared")
        self.assigned.add(id_)
        return self.names[id_]

    def _compartment(self, species: Any) -> str | None:
        """The name of the size that divides the species' amount, if its id means a concentration."""
        compartment = self.sbml.getCompartment(species.getCompartment())
        if compartment is None:
            raise self.file.error(species, f"{quoted(species.getId())} is in no declared compartment")
        point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        return None if species.getHasOnlySubstanceUnits() or point else self.names[compartment.getId()]

    def _read_values(self) -> None:
        initial = self.equations.initial
        for id_, each in self.elements.items():
            kind = each.getElementName()
            if kind == "species":
                initial[self.names[id_]] = self._initial_species(each)
            elif kind == "compartment":
                initial[self.names[id_]] = literal(each.getSize()) if each.isSetSize() else ONE
            elif kind == "parameter":
                initial[self.names[id_]] = literal(each.getValue()) if each.isSetValue() else NAN
            else:
                initial[self.names[id_]] = literal(each.getStoichiometry())
        for each in self.sbml.getListOfInitialAssignments():
            if each.isSetMath():
                initial[self._target(each.getSymbol(), each)] = self.math.value(each)

    def _initial_species(self, species: Any) -> Expr:
        divided, by_amount = self._compartment(species), species.isSetInitialAmount()
        if not by_amount and not species.isSetInitialConcentration():
            return NAN
        value = literal(species.getInitialAmount() if by_amount else species.getInitialConcentration())
        if value is ZERO or by_amount != bool(divided):
            return value
        return build("/" if by_amount else "*", value, symbol(self.names[species.getCompartment()]))

    def _read_rules(self) -> None:
        equations = self.equations
        for rule in (rule for rule in self.sbml.getListOfRules() if rule.isSetMath()):
            if rule.isAlgebraic():
                equations.algebraic.append(self.math.value(rule))
                continue
            name = self._target(rule.getVariable(), rule)
            if name in equations.rules or name in equations.rates:
                raise self.file.error(rule, f"{quoted(rule.getVariable())} has two rules", "Keep one.")
            (equations.rates if rule.isRate() else equations.rules)[name] = self.math.value(rule)

    def _event_targets(self) -> set[str]:
        targets = set()
        for event in live_events(self.file):
            for each in (each for each in event.getListOfEventAssignments() if each.isSetMath()):
                targets.add(name := self._target(each.getVariable(), each))
                if name in self.equations.rules:
                    raise self.file.error(each, f"both a rule and an event set {quoted(each.getVariable())}")
        return targets

    def _read_reactions(self) -> dict[str, list[Expr]]:
        """Defines the rates, and gives the terms of each species that they change."""
        gains: dict[str, list[Expr]] = {}
        for reaction in self.reactions:
            label, law = f"the reaction {quoted(reaction.getId())}", reaction.getKineticLaw()
            if reaction.isSetFast() and reaction.getFast():
                raise self.file.unsupported(reaction, f"`fast` on {label}", "Give it a high rate instead.")
            if law is None or not law.isSetMath():
                raise self.file.error(reaction, f"{label} has no kinetic law", "Give it a rate.")
            name = self.names[reaction.getId()]
            self.equations.reactions[name] = self.math.value(law, self._local_names(law, name))
            for reference, sign in _references(reaction):
                species = self.elements.get(reference.getSpecies())
                if species is None or species.getElementName() != "species":
                    raise self.file.error(reference, f"{quoted(reference.getSpecies())} is not a species")
                if not species.getBoundaryCondition() and not species.getConstant():
                    term = build("*", self._stoichiometry(reference, label), symbol(name))
                    gains.setdefault(species.getId(), []).append(term if sign > 0 else build("neg", term))
        return gains

    def _local_names(self, law: Any, reaction: str) -> dict[str, str]:
        """A local parameter keeps its id if that is free, and is otherwise called after its reaction."""
        local = {}
        for each in law.getListOfLocalParameters() if law.getLevel() > 2 else law.getListOfParameters():
            name = local[each.getId()] = self.names.fresh(each.getId(), f"{reaction}_{each.getId()}")
            self.equations.initial[name] = literal(each.getValue()) if each.isSetValue() else NAN
        return local

    def _stoichiometry(self, reference: Any, label: str) -> Expr:
        if reference.isSetStoichiometryMath() and reference.getStoichiometryMath().isSetMath():
            return self.math.value(reference.getStoichiometryMath())
        if reference.isSetId() and (reference.getId() in self.assigned or not reference.getConstant()):
            return symbol(self.names[reference.getId()])
        if math.isnan(reference.getStoichiometry()):
            cause = f"{label} gives {quoted(reference.getSpecies())} no stoichiometry"
            raise self.file.error(reference, cause, "State it.")
        return literal(reference.getStoichiometry())

    def _balance_species(self, gains: dict[str, list[Expr]], jumping: set[str]) -> dict[str, str]:
        """Adds the species' equations. Gives the compartment of each concentration with a rate rule."""
        equations = self.equations
        ruled = {*equations.rules, *equations.rates, *equations.unknowns}
        rates, diluted = {}, {}
        for species in self.species:
            id_, compartment = species.getId(), self._compartment(species)
            name = self.names[id_]
            if name in ruled and id_ in gains:
                cause = f"both a rule and a reaction change {quoted(id_)}"
                raise self.file.error(species, cause, "Set its boundaryCondition, or remove the rule.")
            if name in equations.rates and compartment:
                diluted[name] = compartment
            if compartment and name not in ruled and (compartment in ruled or compartment in jumping):
                equations.amounts[name] = amount = Amount(self.names.fresh(f"{name}_amount"), compartment)
                equations.rules[name] = build("/", symbol(amount.name), symbol(compartment))
                name, equations.initial[amount.name] = assignment(
                    name, equations.initial[name], equations.amounts
                )
                compartment = None
            if id_ in gains:
                rate = self._converted(combined("+", gains[id_], ZERO), species)
                rates[name] = build("/", rate, symbol(compartment)) if compartment else rate
        equations.rates = rates | equations.rates
        return diluted

    def _converted(self, rate: Expr, species: Any) -> Expr:
        factor = species.getConversionFactor() or self.sbml.getConversionFactor()
        if factor and factor not in self.names:
            raise DeckError(f"{quoted(factor)} is not declared", "Declare it.", self.file.place(species))
        return build("*", symbol(self.names[factor]), rate) if factor else rate


def _references(reaction: Any) -> Iterator[tuple[Any, int]]:
    yield from ((reference, -1) for reference in reaction.getListOfReactants())
    yield from ((reference, 1) for reference in reaction.getListOfProducts())


def _credit(file: SbmlFile) -> Iterator[str]:
    """What the model says of its source: a short note, and the publications that describe it."""
    model = file.model
    note = " ".join(re.sub("<[^<>]*>", " ", model.getNotesString()[:100_000]).split())
    if note:
        yield note if len(note) <= 300 else f"{note[:300]}..."
    for term in map(model.getCVTerm, range(model.getNumCVTerms())):
        for uri in map(term.getResourceURI, range(term.getNumResources())):
            if re.search("doi|pubmed|biomodels.db", uri):
                yield f"See {uri}"
