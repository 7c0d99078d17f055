"""The public interface stays as it was released, and imports follow the flow of data."""

import ast
import enum
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import gee2jax as gj

PACKAGE = Path(gj.__file__).parent
LAYERS = [
    *("errors", "limits", "backend", "solvers", "equations", "inference", "data", "formula"),
    *("trial", "preparation", "estimation", "postestimation", "reporting", "results", "api"),
    *("tables", "missing", "design", "simulate", "reliability", "recurrent", "datasets"),
]
"""In import order: each may import those before it."""
ARRAY_LAYERS = ("backend", "solvers", "equations", "inference")
BACKEND_ONLY = {
    "an XLA option": r"\bxla_|XLA_FLAGS|compiler_options",
    "a thread": r"^\s*(import|from) (threading|concurrent|threadpoolctl)",
    "a process group": r"ProcessGroup|process_group|jax\.process_|jax\.distributed\.",
    "the small-trial mode": r"shares_executables|LayoutMode\.SHARED",
    "a private JAX API": r"jax\.(_src|extend|experimental)|jax\.core\.(?!Tracer)",
}
BUILT_BY_USERS = (gj.Model, gj.Newton, gj.Stochastic, gj.Trial, gj.Family, gj.Link, gj.Network)


@cache
def read_sources():
    """Each module's text, by its path within the package."""
    return {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}


@cache
def list_imports(path):
    """Each imported name's dotted parts. Imports inside functions and for type checking count."""
    imports = []
    for node in ast.walk(ast.parse(read_sources()[path])):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            imports += [f"{prefix}{alias.name}".split(".") for alias in node.names]
    return imports


def get_layer(path):
    return path.parts[0].removesuffix(".py")


def test_imports_follow_the_flow():
    for path in read_sources().keys() - {Path("__init__.py")}:
        layers = {name[1] for name in list_imports(path) if name[0] == "gee2jax"}
        assert layers <= {*LAYERS[: LAYERS.index(get_layer(path)) + 1]}, path
        if get_layer(path) in ARRAY_LAYERS:
            assert not {name[0] for name in list_imports(path)} & {"pandas", "formulaic"}, path


def test_no_file_is_in_an_import_cycle():
    """`Fit` calls its summary and its plots, which import it for their annotations alone."""
    modules = {".".join(("gee2jax", *p.with_suffix("").parts)): p for p in read_sources()}
    dependencies = {
        module: {".".join(name[:k]) for name in list_imports(path) for k in (2, 3)} & {*modules}
        for module, path in modules.items()
    }
    for module in ("gee2jax.results.summary", "gee2jax.results.plots"):
        dependencies[module] -= {"gee2jax.results.fit", "gee2jax.results.sensitivity"}
    assert "gee2jax.postestimation.record" in dependencies["gee2jax.postestimation.covariance"]
    graphlib.TopologicalSorter(dependencies).prepare()


@pytest.mark.parametrize("concern", BACKEND_ONLY)
def test_the_backend_is_sealed(concern):
    pattern = re.compile(BACKEND_ONLY[concern], re.MULTILINE)
    paths = {path.as_posix() for path, text in read_sources().items() if pattern.search(text)}
    outside = {path for path in paths if not path.startswith("backend/")}
    # The table stores the group, for the reductions that it inherits from `Distributed`.
    assert paths and outside == ({"data/table.py"} if concern == "a process group" else set())


def test_tables_and_plans_read_a_fit_through_its_record():
    private_names = r"\._(covariance|estimates|uncertainty|stage_model|get_inner_estimates)\b"
    for path, text in read_sources().items():
        if get_layer(path) in ("tables", "missing", "design"):
            assert not re.search(private_names, text), path


def test_no_two_classes_share_a_name():
    names = re.findall(r"^class (\w+)", "".join(read_sources().values()), re.MULTILINE)
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_equations_are_plain_jax():
    """The families' modules also check outcomes, and give starting values, in NumPy."""
    family_modules = {"families", "links", "registry", "custom", "mean_model"}
    for path, text in read_sources().items():
        if get_layer(path) == "equations" and path.stem not in family_modules:
            assert not {name[0] for name in list_imports(path)} & {"numpy", "scipy"}, path
            assert "custom_jvp" not in text, path


def format_signature(function):
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=bare, return_annotation=signature.empty))


def list_public_names(name, member_value):
    if inspect.ismodule(member_value):
        for member in sorted(member_value.__all__):
            yield from list_public_names(f"{name}.{member}", getattr(member_value, member))
        return
    called = inspect.isfunction(member_value) or member_value in BUILT_BY_USERS
    yield name + (format_signature(member_value) if called else "")
    if isinstance(member_value, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value}" for member in member_value)
    if inspect.isclass(member_value):
        fields = getattr(member_value, "__dataclass_fields__", ())
        package_bases = [
            base for base in member_value.__mro__ if base.__module__.startswith("gee2jax")
        ]
        members = {*fields, *(member for base in package_bases for member in vars(base))}
        for member in sorted(members - set(getattr(member_value, "__members__", ()))):
            value = getattr(member_value, member, None)
            if not member.startswith("_"):
                yield f"{name}.{member}" + (
                    format_signature(value) if inspect.isfunction(value) else ""
                )


def test_the_public_interface():
    recorded = Path(__file__).with_name("public_api.txt").read_text().splitlines()
    assert sorted(list_public_names("gj", gj)) == sorted(recorded)


def test_a_first_fit_imports_no_more_than_it_needs():
    code = "import sys, gee2jax; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    later = {"gee2jax.tables", "gee2jax.missing", "gee2jax.results.pooling", "matplotlib", "docx"}
    assert "gee2jax" in loaded.stdout.split() and not later & set(loaded.stdout.split())
