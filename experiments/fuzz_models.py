"""Feed damaged formulas and NeuroML files to mljax, and report any that crash it or take too long.

python experiments/fuzz_models.py --seconds 300 cell.nml other.nml

Each case must give a neuron or a clear error. Without files, it damages the export of a built-in.
"""

import argparse
import random
import re
import shutil
import signal
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import mljax
from mljax.model.formulas.operations import ARGUMENTS, BINDING

LONGEST_SECONDS = 5
LEAVES = ("V", "V", "V", "k", "(V + 40)", "0", "1", "2", "-1", "0.5", "10", "1e-30", "1e30", "1e308", "4.8")
SHAPES = ("{} / (1 - exp(-{}))", "(exp({}) - 1) / {}", "1 / (1 + exp({} / {}))", "if({} != {}, V, 1)")
INFIX = sorted(BINDING.keys() - {"negative", "not"})
JUNK = (*"()+-*/^,.<>=e \n\0'\"&", "", "not ", ".gt.", "1e999", "nan", "\N{MINUS SIGN}", "(" * 200, "9" * 400)
VALUES = (
    "",
    "0",
    "-1",
    "1e308",
    "1e-308mV",
    "0mV",
    "0ms",
    "-5ms",
    "0 mM",
    "1e30 per_ms",
    "x",
    "v/0",
    "t",
    "9" * 99,
)


def formula(rng: random.Random, depth: int) -> str:
    if depth <= 0 or rng.random() < 0.15:
        return rng.choice(LEAVES)
    first, second, third = (partial(formula, rng, depth - rng.randint(1, 3)) for _ in range(3))
    kind = rng.random()
    if kind < 0.2:
        shared = f"({first()})"
        return rng.choice(SHAPES).format(shared, shared if rng.random() < 0.7 else f"({second()})")
    if kind < 0.45:
        name = rng.choice(list(ARGUMENTS))
        arguments = [f"{first()} < {second()}"] * (name == "if") + [second(), third()]
        return f"{name}({', '.join(arguments[: ARGUMENTS[name]])})"
    return f"({first()} {rng.choice(INFIX if kind < 0.5 else '+-*/^*/')} {second()})"


def damaged(text: str, rng: random.Random) -> str:
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(JUNK) + text[at + rng.randint(0, 3) :]
    return text


def damaged_xml(text: str, rng: random.Random) -> str:
    """An attribute's value, a name or an element is replaced by junk, or by another from the same file."""
    pattern = rng.choice(
        [r'(?<==")[^"]*', r'(?<==")[^"]*', r"(?<=<)\w+(?=[^>]*/>)", r"<[^<>]*/>", r' \w+="[^"]*"']
    )
    found = list(re.finditer(pattern, text))
    if not found or rng.random() < 0.03:
        return damaged(text, rng)
    target, other = rng.choice(found), rng.choice(found)[0]
    new = rng.choice([other, other, "", target[0] + other, rng.choice(VALUES), damaged(target[0], rng)])
    return text[: target.start()] + new + text[target.end() :]


def load_formula(text: str, folder: Path) -> None:
    gate = mljax.FormulaGate(steady_state=f"sigmoid({text})", tau="k")
    channels = {"K": mljax.Channel(1, -80, {"x": 1})}
    neuron = mljax.Neuron(
        parameters={"k": 3}, leak=mljax.Channel(1, -60), gates={"x": gate}, channels=channels
    )
    mljax.export(neuron, folder / "exported.nml", overwrite=True)


def load_damaged(cell: Path, file: Path, text: str) -> None:
    whole = file.read_bytes()
    file.write_text(text, encoding="utf-8")
    try:
        mljax.neuron(cell)
    finally:
        file.write_bytes(whole)


def outcome(load: Callable[[], None], text: str) -> str:
    signal.alarm(LONGEST_SECONDS)
    try:
        load()
    except (mljax.InputError, mljax.OptionError):
        return "refused"
    except Exception as error:
        print(f"{error!r} from: {text[:1500]!r}", flush=True)
        return "crashed or hung"
    finally:
        signal.alarm(0)
    return "read"


def copies(cells: list[Path], folder: Path) -> list[tuple[Path, list[Path]]]:
    """Each cell's copy, with the copies of the files that it includes."""
    found = []
    for k, cell in enumerate(cells):
        files = [cell, *(cell.parent / name for name in re.findall(r'href="([^"]+\.nml)"', cell.read_text()))]
        copied = [folder / str(k) / Path(*file.resolve().parts[1:]) for file in files]
        for file, copy in zip(files, copied, strict=True):
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
        found.append((copied[0], copied))
    return found


def too_slow(*_: object) -> None:
    raise RuntimeWarning(f"over {LONGEST_SECONDS} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cells", nargs="*", type=Path)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    options, counts = parser.parse_args(), Counter[tuple[str, str]]()
    signal.signal(signal.SIGALRM, too_slow)
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as name:
        folder, rng, end = Path(name), random.Random(options.seed), time.monotonic() + options.seconds
        mljax.export("morris-lecar", folder / "built-in.nml")
        cells = copies(options.cells or [folder / "built-in.nml"], folder)
        while time.monotonic() < end:
            for _ in range(5):
                text = formula(rng, rng.randint(1, 14))
                text = damaged(text, rng) if rng.random() < 0.3 else text
                counts["formulas", outcome(partial(load_formula, text, folder), text)] += 1
            cell, files = rng.choice(cells)
            file = rng.choice([cell, *files])
            text = damaged_xml(file.read_text(encoding="utf-8", errors="replace"), rng)
            counts["files", outcome(partial(load_damaged, cell, file, text), text)] += 1
    for (kind, result), count in sorted(counts.items()):
        print(f"{count:,} {kind} {result}")
    raise SystemExit(any(result not in ("read", "refused") for _, result in counts))


if __name__ == "__main__":
    main()
