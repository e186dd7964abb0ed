"""Small SBML models and PEtab problems, written from a few lines each."""

import libsbml
import yaml


def _math(text):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(text)).partition("?>")[2]


def compartment(name, size):
    return "Compartments", f'<compartment id="{name}" size="{size}" spatialDimensions="3" constant="false"/>'


def species(name, inside, *, amount=None, concentration=None, as_amount=False, boundary=False, factor=None):
    given = {"initialAmount": amount, "initialConcentration": concentration, "conversionFactor": factor}
    more = " ".join(f'{key}="{value}"' for key, value in given.items() if value is not None)
    flags = f'hasOnlySubstanceUnits="{str(as_amount).lower()}" boundaryCondition="{str(boundary).lower()}"'
    return "Species", f'<species id="{name}" compartment="{inside}" {more} {flags} constant="false"/>'


def parameter(name, value=None):
    given = "" if value is None else f'value="{value}"'
    return "Parameters", f'<parameter id="{name}" {given} constant="false"/>'


def function(name, text):
    return "FunctionDefinitions", f'<functionDefinition id="{name}">{_math(text)}</functionDefinition>'


def initially(name, text):
    return "InitialAssignments", f'<initialAssignment symbol="{name}">{_math(text)}</initialAssignment>'


def rule(name, text):
    return "Rules", f'<assignmentRule variable="{name}">{_math(text)}</assignmentRule>'


def rate(name, text):
    return "Rules", f'<rateRule variable="{name}">{_math(text)}</rateRule>'


def algebraic(text):
    return "Rules", f"<algebraicRule>{_math(text)}</algebraicRule>"


def constraint(text):
    return "Constraints", f"<constraint>{_math(text)}</constraint>"


def _listed(kind, parts):
    return f"<listOf{kind}>{''.join(parts)}</listOf{kind}>" if parts else ""


def reaction(name, used, made, law, fast=False, **local):
    def references(counts):
        return [f'<speciesReference species="{key}" stoichiometry="{n}" constant="true"/>' for key, n in counts.items()]

    own = _listed("LocalParameters", [f'<localParameter id="{key}" value="{value}"/>' for key, value in local.items()])
    body = _listed("Reactants", references(used)) + _listed("Products", references(made))
    body += f"<kineticLaw>{_math(law)}{own}</kineticLaw>" if law else ""
    return "Reactions", f'<reaction id="{name}" reversible="false" fast="{str(fast).lower()}">{body}</reaction>'


def event(name, trigger, changes, *, at_start=False, early=True, priority=None, delay=None):
    body = f'<trigger initialValue="{str(not at_start).lower()}" persistent="true">{_math(trigger)}</trigger>'
    body += f"<delay>{_math(delay)}</delay>" if delay else ""
    body += f"<priority>{_math(priority)}</priority>" if priority else ""
    assignments = [f'<eventAssignment variable="{key}">{_math(new)}</eventAssignment>' for key, new in changes.items()]
    body += _listed("EventAssignments", assignments)
    return "Events", f'<event id="{name}" useValuesFromTriggerTime="{str(early).lower()}">{body}</event>'


def sbml(*parts, root="", more=""):
    kinds = "FunctionDefinitions Compartments Species Parameters InitialAssignments Rules Constraints Reactions Events"
    lists = "\n".join(_listed(kind, [text for own, text in parts if own == kind]) for kind in kinds.split())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1" {root}>\n'
        f'<model id="m">{lists}{more}</model></sbml>'
    )


def write_problem(folder, version, model, **tables):
    """Each table is text with | between its cells. Returns the YAML file."""
    folder.mkdir(exist_ok=True)
    (folder / "model.xml").write_text(model, encoding="utf-8")
    for kind, text in tables.items():
        rows = ["\t".join(cell.strip() for cell in line.split("|")) for line in text.strip().splitlines()]
        (folder / f"{kind}s.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
    files = {f"{kind}_files": [f"{kind}s.tsv"] for kind in tables}
    if version == 1:
        named = files.pop("parameter_files")[0]
        contents = {"format_version": 1, "parameter_file": named, "problems": [{"sbml_files": ["model.xml"], **files}]}
    else:
        contents = {"format_version": "2.0.0", "model_files": {"m": {"location": "model.xml", "language": "sbml"}}}
        contents |= files
    (folder / "problem.yaml").write_text(yaml.safe_dump(contents), encoding="utf-8")
    return folder / "problem.yaml"
