"""Tables of results: printed, saved, and on request written into docs/benchmarks.md."""

import argparse
import os
import platform
import re
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"


def parser(description: str | None) -> argparse.ArgumentParser:
    found = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    found.add_argument("--out", type=lambda text: Path(text).absolute(), default="results/benchmarks")
    found.add_argument("--docs", action="store_true", help="also rewrite the figures in docs/benchmarks.md")
    return found


def hardware() -> str:
    import jax

    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores; JAX {jax.__version__} on "
        f"{jax.devices()[0].device_kind}; Python {platform.python_version()}"
    )


def table(headings: list[str], rows: list[list[Any]]) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{float(f'{value:.3g}'):,g}"
        return f"{value:,}" if isinstance(value, int) else str(value)

    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(cell, line))} |\n" for line in lines)


def rewrite(name: str, text: str) -> None:
    """In the docs, the text replaces that between `<!-- name -->` and `<!-- end -->`."""
    before, after = re.split(f"(?s)<!-- {name} -->.*?<!-- end -->", PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(f"{before}<!-- {name} -->\n\n{text}\n<!-- end -->{after}", encoding="utf-8")


def publish(name: str, text: str, options: argparse.Namespace) -> None:
    text += f"\n*{hardware()}.*\n"
    print(f"## {name}\n\n{text}", flush=True)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / f"{name}.md").write_text(text, encoding="utf-8")
    if options.docs:
        rewrite(name, text)
