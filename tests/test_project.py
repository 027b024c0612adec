"""The docs' examples run, the docs name what is public, and imports flow one way."""

import ast
import inspect
import re
import shlex
import subprocess
from collections import Counter
from graphlib import TopologicalSorter
from operator import attrgetter
from pathlib import Path

import jax
import pytest

import mljax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = (
    "numerics recordings model batch simulation filters features objectives solvers methods presentation "
)
LAYERS += "jobs cli"
JOBS = [
    "simulate",
    "filter",
    "score",
    "fitted",
    "fit",
    "compare",
    "stimulus",
    "study",
    "inputs",
    "population",
    "power",
    "posterior",
]
SOURCES = sorted((ROOT / "mljax").rglob("*.py"))
SHARED = ("checks", "choices", "errors", "files", "limits", "provenance", "version")


def examples(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, cli):
    names = {}
    for language, code in examples(page):
        if language == "toml":
            Path(named[1] if (named := re.match(r"# (\S+)\n", code)) else "cell.toml").write_text(code)
            continue
        if language == "python":
            with jax.numpy_dtype_promotion("standard"):  # as users have it, and as optax needs it
                exec(code, names)
            continue
        for command in re.split(r"\n(?=\S)", code.strip()):
            if command.startswith("mljax "):
                run = cli(*shlex.split(command)[1:])
                assert run.code == 0, run.err
            else:
                subprocess.run(command, shell=True, check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_api_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in mljax.__all__:
        assert hasattr(mljax, name) and re.search(rf"::: mljax\.{name}$|`{name}`", reference, re.MULTILINE), (
            name
        )


@pytest.mark.parametrize("name", [*mljax.__all__, "Fit.simulate"])
def test_every_argument_and_field_is_documented(name):
    public = attrgetter(name)(mljax)
    if inspect.isfunction(public):
        names = set(inspect.signature(public).parameters) - {"self"}
    else:
        names = (
            public.__annotations__
            if name in ("Fit", "Study", "Prediction", "Options", "Trace", "Neuron")
            else ()
        )
    assert not [one for one in names if one != "_" and not re.search(rf"(?m)^ +\**{one}: ", public.__doc__)]


def imported(path):
    """Dotted names, with `from a import b` as a.b."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS.split())
def test_imports_flow_one_way(layer):
    """A public name, as in `from mljax import simulate`, counts as a job's."""
    above = LAYERS.partition(layer)[0].split()
    for path in (ROOT / "mljax" / layer).rglob("*.py"):
        for name in imported(path):
            top, package, *_ = *name.split("."), "jobs"
            assert top != "mljax" or layer == "cli" or package in (*above, layer, *SHARED), (path, name)
            assert top != "jax" or layer != "recordings", path


@pytest.mark.parametrize("job", JOBS)
def test_a_job_imports_only_those_before_it(job):
    for path in (ROOT / "mljax" / "jobs" / job).rglob("*.py"):
        others = {name.split(".")[2] for name in imported(path) if name.startswith("mljax.jobs.")}
        assert not others & {*JOBS[JOBS.index(job) + 1 :], "reports", "storage"}, path


def test_no_module_imports_itself_in_a_circle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    graph = {
        module: {x for name in imported(path) for x in (name, name.rpartition(".")[0]) if x in modules}
        for module, path in modules.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_no_file_or_class_name_is_used_twice():
    """A command is named after what it does, and so may share a name with the code behind it."""
    files = [path.name for path in SOURCES if path.stem != "__init__" and path.parent.name != "cli"]
    classes = [
        name for path in SOURCES for name in re.findall(r"(?m)^class (\w+)", path.read_text(encoding="utf-8"))
    ]
    assert not [name for name, count in Counter(files + classes).items() if count > 1]
