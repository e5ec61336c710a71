"""The rules of the source tree, which CONTRIBUTING.md states."""

import ast
import collections
import functools
import graphlib
from importlib.util import resolve_name

import pytest
from support.files import ROOT

SOURCE = ROOT / "src"

LAYERS = """errors limits common engine models data moments solvers driver simulation filters
    estimation bounds studies inference importers plots printing catalog compat exports __init__
    cli __main__""".split()
"""Each imports only from those before it."""

MOST_MODULES = 14

# Named tuples and IPython put an underscore before these public names.
PUBLIC = {"_replace", "_asdict", "_fields", "_make", "_field_defaults", "_repr_png_", "_repr_html_"}


@functools.cache
def modules():
    """The syntax tree of each module, by a dotted name in which `__init__` is spelled out."""
    return {
        ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_bytes())
        for path in sorted(SOURCE.rglob("*.py"))
    }


def imports(module, tree):
    """Pairs of one of bucy's modules and a name taken from it, wherever the import stands."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            wanted = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            wanted = [(base, alias.name) for alias in node.names]
        else:
            continue
        for base, name in wanted:
            options = (f"{base}.{name}", f"{base}.{name}.__init__", base, f"{base}.__init__")
            if found := next((option for option in options if option in modules()), None):
                yield found, name


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in PUBLIC


def foreign_private_names(tree):
    """Private attributes that a module reads of other objects, and does not define itself."""
    own, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            own.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            own.add(node.id)
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            # A subclass may use what it inherits.
            if ast.unparse(node.value) not in ("self", "cls", "super()"):
                used.add(node.attr)
            elif isinstance(node.ctx, ast.Store):
                own.add(node.attr)
    return used - own


def test_imports_run_down_the_layers():
    rank = lambda module: LAYERS.index(module.split(".")[1])
    upward = {
        f"{module} imports {imported}"
        for module, tree in modules().items()
        for imported, _ in imports(module, tree)
        if rank(imported) > rank(module)
    }
    assert not upward, "\n".join(sorted(upward))


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        module: {imported for imported, _ in imports(module, tree)}
        for module, tree in modules().items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_no_module_uses_the_private_names_of_another():
    # Other libraries' private names, such as the hooks of IPython and JAX, are not our concern.
    ours = {
        getattr(node, "name", None) or getattr(node, "id", None) or node.attr
        for tree in modules().values()
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.ClassDef)
        or (isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store))
    }
    uses = {
        f"{module} uses {name}"
        for module, tree in modules().items()
        for name in (foreign_private_names(tree) & ours) | {n for _, n in imports(module, tree)}
        if is_private(name)
    }
    assert not uses, "\n".join(sorted(uses))


def test_no_folder_is_crowded():
    folders = (name.rpartition(".")[0] for name in modules() if not name.endswith("__init__"))
    crowded = {name: n for name, n in collections.Counter(folders).items() if n > MOST_MODULES}
    assert not crowded


def test_the_tests_mirror_the_source():
    tests = ROOT / "tests"
    mirrored = {path.parent.relative_to(tests) for path in tests.rglob("test_*.py")}
    stray = {folder for folder in mirrored if not (SOURCE / "bucy" / folder).is_dir()}
    assert {folder.as_posix() for folder in stray} <= {"limits", "manual"}
    layers = {path.parent.name for path in SOURCE.glob("bucy/*/__init__.py")}
    assert layers <= {folder.parts[0] for folder in mirrored if folder.parts}


def test_the_rules_see_what_breaks_them():
    tree = ast.parse(
        "from .. import limits\n"
        "def late(step):\n"
        "    from ..filters.base import _hidden\n"
        "    return step._interval, step._replace(), self._inherited\n"
    )
    found = set(imports("bucy.driver.new", tree))
    assert found == {("bucy.limits", "limits"), ("bucy.filters.base", "_hidden")}
    assert foreign_private_names(tree) == {"_interval"}
