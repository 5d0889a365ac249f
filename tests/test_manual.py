"""The manual: its examples run, and it leaves out no figure, public name or type.

CONTRIBUTING.md explains how the title of a code block changes what is done with it.
"""

import ast
import builtins
import collections.abc
import inspect
import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xdef
from xdef._accessor import Accessor
from xdef._commands import main, parser
from xdef._plots import KINDS, Plots

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]*)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)
# The one example of performance.md is for a Slurm cluster.
PAGES = {
    path.relative_to(DOCS).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(DOCS.rglob("*.md"))
    if path.name != "performance.md"
}
WITH_EXAMPLES = [page for page, text in PAGES.items() if re.search("```(python|console)", text)]


def commands(source):
    """The arguments of each xdef command in a console block."""
    lines = source.replace("\\\n", "").splitlines()
    return [shlex.split(line)[2:] for line in lines if line.startswith("$ xdef ")]


def check_without_running(language, source, page):
    if language == "python":
        compile(source, page, "exec")
    for arguments in commands(source):
        parser().parse_args(arguments)


@pytest.mark.filterwarnings("ignore:Animation was deleted", "ignore:More than 20 figures")
@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_the_examples_run_and_give_numbers(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "example"}
    for language, title, source in BLOCK.findall(PAGES[page]):
        if title.startswith("Needs"):
            check_without_running(language, source, page)
        elif title:
            Path(title).write_text(source, encoding="utf-8")
        elif language == "python":
            exec(compile(source, page, "exec"), variables)
        elif language == "console":
            for arguments in commands(source):
                assert main(arguments) == 0, arguments

    for name, value in variables.items():
        if isinstance(value, xr.Dataset | xr.DataArray):
            arrays = value.values() if isinstance(value, xr.Dataset) else [value]
            assert all(np.isfinite(array).any() for array in arrays), name


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.match("(guide|recipes)/(?!pitfalls)", page)]
)
def test_each_task_starts_with_an_example_that_runs(page):
    titles = [title for language, title, _ in BLOCK.findall(PAGES[page]) if language == "python"]
    assert titles[0] == ""


def test_the_gallery_has_every_kind_of_figure():
    """The build shows the figure that the last line of an example returns."""
    blocks = BLOCK.findall(PAGES["gallery.md"])
    last_lines = [ast.parse(text).body[-1] for kind, _, text in blocks if kind == "python"]
    drawn = [line.value.func.attr for line in last_lines if isinstance(line, ast.Expr)]
    assert sorted(drawn) == sorted(KINDS)


def public_members(owner):
    return {name: getattr(owner, name) for name in dir(owner) if not name.startswith("_")}


def public_objects():
    """Every public function, class, and method of the accessor, by its name."""
    found = public_members(Accessor)
    for module in (xdef, xdef.metrics, xdef.adapters):
        exported = {name: getattr(module, name) for name in module.__all__}
        found |= {f"{module.__name__}.{n}": each for n, each in exported.items() if callable(each)}
    return found


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", "\n".join(PAGES.values()), re.MULTILINE))
    methods = {name.rpartition(".")[2] for name in listed if name.startswith("xdef._accessor.")}
    documented = listed | methods | ({"plot"} if "xdef._plots.Plots" in listed else set())
    missing = [
        name for name in public_objects() if not {name, name.rpartition(".")[0]} & documented
    ]
    assert missing == []


def type_names(node):
    """Yield the types in an annotation, without their modules."""
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name):
            yield name
        case ast.Constant(value=str(quoted)):
            yield from type_names(ast.parse(quoted, mode="eval"))
        case ast.Subscript(value=ast.Name(id="Literal")):
            pass
        case _:
            for child in ast.iter_child_nodes(node):
                yield from type_names(child)


def signature_types(public):
    """Yield the types in the signature of a function, or in those of a class's public members."""
    source = inspect.getsource(public.fget if isinstance(public, property) else public)
    (definition,) = ast.parse(textwrap.dedent(source)).body
    for node in definition.body if isinstance(definition, ast.ClassDef) else [definition]:
        match node:
            case ast.FunctionDef(name=name) if not re.match("_[^_]", name):
                arguments = [each for each in ast.walk(node.args) if isinstance(each, ast.arg)]
                for annotation in filter(None, [node.returns, *(a.annotation for a in arguments)]):
                    yield from type_names(annotation)
            case ast.AnnAssign(target=ast.Name(id=name)) if not name.startswith("_"):
                yield from type_names(node.annotation)


def test_the_reference_explains_every_type_that_a_signature_names():
    objects = [*public_objects().values(), *public_members(Plots).values()]
    named = {name for each in objects for name in signature_types(each)}
    assert {"ModelSource", "Openable", "Duration", "Regions", "Thresholds", "Device"} <= named

    page = PAGES["reference/types.md"]
    first_cells = " ".join(re.findall(r"^\|(.*?)\|", page, re.MULTILINE))
    explained = {*re.findall(r"^### (\w+)", page, re.MULTILINE), *re.findall(r"\w+", first_cells)}
    own_classes = {*xdef.__all__, "Plots", "ModelParts"}  # users never construct a Model themselves
    assert named - explained - own_classes - {*dir(builtins), *dir(collections.abc)} == set()
