"""The package keeps to the layers that `docs/contributing.md` lists."""

import ast
import graphlib
import re

from montecarlo import ROOT

PACKAGE = ROOT / "numpyro_sfs"
FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imported_by(path):
    """Dotted names, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_modules(path):
    names = [x.partition(".")[2] for x in imported_by(path) if x.startswith("numpyro_sfs.")]
    return {x for name in names for x in (name, name.rpartition(".")[0]) if x in FILES}


IMPORTS = {name: own_modules(path) for name, path in FILES.items()}


def part_of(module):
    return module.partition(".")[0]


def parts_with(pattern):
    return {name for name, path in FILES.items() if re.search(pattern, path.read_text())}


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) == len(FILES) > 100


def test_imports_point_only_up_the_manuals_list():
    layout = (ROOT / "docs/contributing.md").read_text().split("## Layout")[1].split("\n## ")[0]
    order = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", layout, re.M)
    assert sorted(order) == sorted(set(map(part_of, FILES)))
    downward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if order.index(part_of(other)) > order.index(part_of(module))
    ]
    assert not downward


def test_only_one_folder_knows_the_insides_of_jax():
    inside = r"jax\.extend|jax\.core|jax\.interpreters|\.eqns\b|\.primitive\b|make_jaxpr"
    assert set(map(part_of, parts_with(inside))) == {"jaxprs"}


def test_nothing_private_is_imported_from_another_library():
    foreign = {x for path in FILES.values() for x in imported_by(path)}
    assert not [x for x in foreign if re.search(r"(^|\.)_[a-z]", x)] and "numpy" in foreign


def test_only_the_stored_formats_look_into_a_states_plan():
    assert set(map(part_of, parts_with(r'adapt_state(\[|\.get)|"num_gradients"'))) == {"stored"}


def test_the_fit_and_the_draws_know_nothing_of_numpyro():
    users = {name for name, path in FILES.items() if "numpyro" in map(part_of, imported_by(path))}
    parts = set(map(part_of, users))
    assert "model" in parts and not parts & {"core", "moves", "proposals", "separation", "fit"}
