"""SBML files and PEtab problems, written from a few lines."""

import libsbml
import yaml


def formula(text):
    parsed = libsbml.parseL3Formula(text)
    assert parsed is not None, libsbml.getLastParseL3Error()
    return parsed


def write_sbml(
    path,
    species=(),
    parameters=(),
    reactions=(),
    *,
    compartments=(("cell", 1.0),),
    functions=(),
    initial=(),
    rules=(),
    rates=(),
    events=(),
    level=(3, 2),
    edit=None,
):
    """A species is a concentration, or a dict of libsbml's setters. A reaction is "A + 2 B -> C",
    its law, and any local parameters. An event is a trigger, its assignments, and any initialValue.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()

    def make(element, **values):
        for name, value in values.items():
            if value is not None:
                getattr(element, f"set{name}")(formula(value) if name == "Math" else value)
        return element

    for name, body in dict(functions).items():
        make(model.createFunctionDefinition(), Id=name, Math=body)
    for name, size in dict(compartments).items():
        make(model.createCompartment(), Id=name, Size=size, Constant=False)
    for name, given in dict(species).items():
        usual = dict.fromkeys(["HasOnlySubstanceUnits", "BoundaryCondition", "Constant"], False)
        own = given if isinstance(given, dict) else {"InitialConcentration": given}
        make(model.createSpecies(), **(usual | {"Id": name, "Compartment": "cell"} | own))
    for name, value in dict(parameters).items():
        make(model.createParameter(), Id=name, Value=value, Constant=False)
    for name, text in dict(initial).items():
        make(model.createInitialAssignment(), Symbol=name, Math=text)
    for name, text in dict(rules).items():
        make(model.createAssignmentRule(), Variable=name, Math=text)
    for name, text in dict(rates).items():
        make(model.createRateRule(), Variable=name, Math=text)
    for name, (equation, law, *local) in dict(reactions).items():
        reaction = make(model.createReaction(), Id=name, Reversible="<" in equation, Fast=False)
        sides = equation.replace("<", "").split("->")
        for side, create in zip(
            sides, (reaction.createReactant, reaction.createProduct), strict=True
        ):
            for *count, member in filter(None, map(str.split, side.split("+"))):
                make(create(), Species=member, Stoichiometry=float(*count or [1]), Constant=True)
        law = make(reaction.createKineticLaw(), Math=law)
        for key, value in dict(*local).items():
            create = law.createLocalParameter if level[0] == 3 else law.createParameter
            make(create(), Id=key, Value=value)
    for trigger, assignments, *was_true in events:
        event = make(model.createEvent(), UseValuesFromTriggerTime=True)
        make(event.createTrigger(), Math=trigger, Persistent=True, InitialValue=all(was_true))
        for name, text in assignments.items():
            make(event.createEventAssignment(), Variable=name, Math=text)
    if edit:
        edit(model)
    path.write_text(libsbml.writeSBMLToString(document), encoding="utf-8")
    return path


def write_petab(folder, version, model, **tables):
    """`model` holds the arguments of `write_sbml`. A table is text, with | between its cells."""
    write_sbml(folder / "model.xml", **model)
    files = {}
    for kind, text in tables.items():
        rows = ("\t".join(map(str.strip, line.split("|"))) for line in text.strip().splitlines())
        (folder / f"{kind}.tsv").write_text("\n".join(rows) + "\n", encoding="utf-8")
        files[f"{kind}_files"] = [f"{kind}.tsv"]
    if version == 1:
        content = {"format_version": 1, "parameter_file": files.pop("parameter_files")[0]}
        content["problems"] = [files | {"sbml_files": ["model.xml"]}]
    else:
        content = files | {"format_version": "2.0.0"}
        content["model_files"] = {"m": {"language": "sbml", "location": "model.xml"}}
    (folder / "problem.yaml").write_text(yaml.safe_dump(content), encoding="utf-8")
    return folder / "problem.yaml"
