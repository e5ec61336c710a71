"""A Griffe extension that gives each class of the API reference its whole signature.

An equinox module gets its `__init__` at run time, from its own fields and those of its bases.
Griffe reads only the source, so it would show neither the arguments nor what they mean.
"""

import dataclasses
import importlib
import inspect
import re

import griffe


class InheritedArguments(griffe.Extension):
    def on_package(self, *, pkg, **_):
        if pkg.name != "bucy":
            return
        package = importlib.import_module("bucy")
        classes = [
            (pkg.modules_collection[f"{kind.__module__}.{kind.__name__}"], kind)
            for kind in map(vars(package).get, package.__all__)
            if dataclasses.is_dataclass(kind)
        ]
        for documented, kind in classes:
            # Only bucy makes the classes that have private fields.
            names = inspect.signature(kind).parameters
            if "__init__" not in documented.members and not any(n[0] == "_" for n in names):
                _add_signature(documented, kind)
                _add_descriptions(documented)


def _add_signature(documented, kind):
    fields = {field.name: field for field in dataclasses.fields(kind)}
    parameters = [griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)]
    for name, parameter in inspect.signature(kind).parameters.items():
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        if name in fields and fields[name].default_factory is not dataclasses.MISSING:
            default = f"{fields[name].default_factory.__name__}()"
        annotation = getattr(documented.all_members.get(name), "annotation", None)
        passed = griffe.ParameterKind[parameter.kind.name.lower()]
        parameters.append(
            griffe.Parameter(name, annotation=annotation, kind=passed, default=default)
        )
    function = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
    documented.set_member("__init__", function)


def _add_descriptions(documented):
    """Describe each argument in the words of the nearest class that does."""
    texts = {}
    for each in (*reversed(documented.mro()), documented):
        for name in texts.keys() & each.members.keys():
            # A class that declares a field again has a default of its own.
            texts[name] = re.sub(r"\s*The\s+default[^.]*\.(?=\s|$)", "", texts[name])
        for section in each.docstring.parse("google", warnings=False) if each.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                texts |= {entry.name: entry.description for entry in section.value}
    if not texts or documented.docstring is None:
        return
    described = [
        griffe.DocstringParameter(
            p.name, description=texts[p.name], annotation=p.annotation, value=p.default
        )
        for p in documented.parameters
        if p.name in texts
    ]
    sections = documented.docstring.parsed
    sections[:] = [s for s in sections if s.kind is not griffe.DocstringSectionKind.parameters]
    sections.append(griffe.DocstringSectionParameters(described))
