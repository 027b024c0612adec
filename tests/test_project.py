"""The docs' examples run, the docs name what is public, and imports flow one way."""

import ast
import re
import shlex
import subprocess
from pathlib import Path

import jax
import pytest

import mljax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = [
    "numerics",
    "model",
    "filters",
    "estimation",
    "checking",
    "batch",
    "recordings",
    "results",
    "report",
    "workflows",
    "api",
    "cli",
]


def examples(page):
    return re.findall(
        r"^```(sh|python|toml)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, cli):
    names = {}
    for language, code in examples(page):
        if language == "toml":
            Path("cell.toml").write_text(code)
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


def test_reference_names_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in [*mljax.__all__, *mljax.Fit.__dataclass_fields__]:
        assert f"`{name}`" in reference
    assert all(hasattr(mljax, name) for name in mljax.__all__)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_flow_one_way(layer):
    banned = {f"mljax.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]}
    if layer == "recordings":
        banned |= {"jax", *(f"mljax.{earlier}" for earlier in LAYERS[: LAYERS.index(layer)])}
    for path in (ROOT / "mljax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = (
                    [node.module]
                    if isinstance(node, ast.ImportFrom)
                    else [alias.name for alias in node.names]
                )
                assert not any(f"{module}.".startswith(f"{one}.") for module in modules for one in banned), (
                    path
                )
