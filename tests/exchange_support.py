"""Small SBML models and PEtab problems, made from a few words each."""

import libsbml
from support import cli

import qlest


def math(formula):
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, libsbml.getLastParseL3Error()
    return libsbml.writeMathMLToString(tree).partition("?>")[2].replace("\n", "")


def _tag(tag, inside="", **attributes):
    words = (f' {key}="{str(v).lower() if isinstance(v, bool) else v}"' for key, v in attributes.items())
    return f"<{tag}{''.join(words)}>{inside}</{tag}>\n"


def _list(kind, items):
    items = "".join(items)
    return _tag(f"listOf{kind}", items) if items else ""


def compartment(id="V", size=1, constant=True):
    return "Compartments", _tag("compartment", id=id, size=size, constant=constant)


def species(id, compartment="V", **attributes):
    flags = dict.fromkeys(("hasOnlySubstanceUnits", "boundaryCondition", "constant"), False)
    return "Species", _tag("species", id=id, compartment=compartment, **flags | attributes)


def parameter(id, value=None, constant=True):
    return "Parameters", _tag(
        "parameter", id=id, constant=constant, **{} if value is None else {"value": value}
    )


def variable(id, value=None):
    return parameter(id, value, constant=False)


def function(id, formula):
    return "FunctionDefinitions", _tag("functionDefinition", math(formula), id=id)


def initially(id, formula):
    return "InitialAssignments", _tag("initialAssignment", math(formula), symbol=id)


def rule(id, formula):
    """`x'` makes a rate rule, and `0` an algebraic one."""
    if id == "0":
        return "Rules", _tag("algebraicRule", math(formula))
    return "Rules", _tag(
        "rateRule" if "'" in id else "assignmentRule", math(formula), variable=id.rstrip("'")
    )


def constraint(formula):
    return "Constraints", _tag("constraint", math(formula))


def reaction(id, changes, law, local=None, reference=None, **attributes):
    """`changes` has each species' signed stoichiometry. `reference` is an id for the last of them."""

    def side(sign):
        for name, count in changes.items():
            named = {"id": reference} if reference and name == list(changes)[-1] else {}
            if count * sign > 0:
                yield _tag(
                    "speciesReference", species=name, stoichiometry=abs(count), constant=not named, **named
                )

    locals_ = _list(
        "LocalParameters", (_tag("localParameter", id=k, value=v) for k, v in (local or {}).items())
    )
    inside = (
        _list("Reactants", side(-1)) + _list("Products", side(1)) + _tag("kineticLaw", math(law) + locals_)
    )
    return "Reactions", _tag("reaction", inside, id=id, reversible=False, **attributes)


def event(trigger, changes, initial=True, persistent=True, old_values=True, **formulas):
    inside = _tag("trigger", math(trigger), initialValue=initial, persistent=persistent)
    inside += "".join(_tag(tag, math(formula)) for tag, formula in formulas.items())
    inside += _list(
        "EventAssignments", (_tag("eventAssignment", math(v), variable=k) for k, v in changes.items())
    )
    return "Events", _tag("event", inside, useValuesFromTriggerTime=old_values)


def sbml(*parts, version=2, **attributes):
    kinds = dict.fromkeys(kind for kind, _ in parts)
    lists = "".join(_list(kind, (text for own, text in parts if own == kind)) for kind in kinds)
    space = f"http://www.sbml.org/sbml/level3/version{version}/core"
    return _tag("sbml", _tag("model", lists, **attributes), xmlns=space, level=3, version=version)


def petab(folder, model, **tables):
    """Write a problem whose tables have spaces between cells, `|` between rows and `~` for an empty cell."""
    folder.mkdir(exist_ok=True)
    (folder / "model.xml").write_text(model, encoding="utf-8")
    for name, text in tables.items():
        rows = ("\t".join(row.split()).replace("~", "") for row in text.split("|"))
        (folder / f"{name}.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    files = ", ".join(f"{kind}_files: [{kind}s.tsv]" for kind in ("condition", "measurement", "observable"))
    path = folder / "problem.yaml"
    path.write_text(
        "format_version: 1\nparameter_file: parameters.tsv\n"
        f"problems:\n- {{sbml_files: [model.xml], {files}}}\n"
    )
    return path


def imported(source):
    """The path of the deck."""
    result = cli("import", source, "-o", source.parent / "made", "--overwrite")
    assert result.exit_code == 0, result.stderr
    return source.parent / "made" / "deck.yaml"


def refusal(source):
    result = cli("import", source, "-o", source.parent / "made")
    assert result.exit_code == 2
    assert not (source.parent / "made").exists()
    return result.stderr


def run_imported(source, extra=""):
    """The section that the deck gives with these lines added."""
    deck = imported(source)
    deck.write_text(deck.read_text(encoding="utf-8") + extra, encoding="utf-8")
    return qlest.solve(deck).sections[-1]
