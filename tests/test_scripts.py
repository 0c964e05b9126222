"""The timings, studies and fits of constants, which no other test runs, still fit the package."""

import ast
import importlib
import re

import pytest
from launching import ROOT

FOLDERS = ("benchmarks", "tools/accuracy", "tools/constants")
SCRIPTS = [path for folder in FOLDERS for path in sorted((ROOT / folder).glob("*.py"))]


def package_of(path):
    return ".".join(path.parent.relative_to(ROOT).parts)


def imported(module, name):
    """What `from module import name` gives."""
    package = importlib.import_module(module)
    if hasattr(package, name):
        return getattr(package, name)
    return importlib.import_module(f"{module}.{name}")


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_script_imports_and_the_names_that_it_uses_exist(path):
    if path.stem != "against_diffrax":  # which needs JAX, and sets its environment
        importlib.import_module(f"{package_of(path)}.{path.stem}")
    # An import does not show the names that are used only inside functions.
    nodes, names = list(ast.walk(ast.parse(path.read_text(encoding="utf-8")))), {}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and re.match("hpcsim|tools|benchmarks", node.module):
            for alias in node.names:
                names[alias.asname or alias.name] = imported(node.module, alias.name)
    for node in nodes:
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in names:
            assert hasattr(names[node.value.id], node.attr), ast.unparse(node)
        # patch.object(module, "name", value) names an attribute too.
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "patch.object":
            assert hasattr(eval(ast.unparse(node.args[0]), names), node.args[1].value)


def test_the_command_knows_every_script():
    listed = imported("benchmarks.__main__", "SCRIPTS")
    known = {(package, name) for package, names in listed.items() for name in names}
    found = {
        (package_of(path), path.stem)
        for path in SCRIPTS
        if "\ndef main(" in path.read_text(encoding="utf-8") and path.stem != "__main__"
    }
    assert known == found
