"""A checkpoint's name is a hash of what was asked for, spelled as the first releases spelled it.

The spelling is a stored format. A new field counts only where it is set, so that every earlier checkpoint is
still found.
"""

from collections.abc import Mapping

from mljax.methods.base import Method

_LABELS = {
    "likelihood": "Likelihood",
    "search": "SearchSettings",
    "saem": "SaemSettings",
    "filter": "ParticleSettings",
}
_ONLY_IF_SET = ("substeps", "tracking", "gains", "curves")


def spell(label: str, fields: Mapping[str, object]) -> str:
    entries = [
        f"{name}={spell(_LABELS[name], x) if name in _LABELS and isinstance(x, dict) else repr(x)}"
        for name, x in fields.items()
        if x is not None or name not in _ONLY_IF_SET
    ]
    return f"{label}({', '.join(entries)})"


def of_method(method: Method) -> str:
    settings: Mapping[str, object] = method.settings({})
    likelihood = {name: settings[name] for name in ("scheme", "innovations", "substeps", "tracking")}
    first: dict[str, object] = {
        "method": "direct" if settings["tracking"] else method.name,
        "likelihood": likelihood,
    }
    first |= {"subtracted": True} if settings.get("subtracted") else {}
    return spell("Settings", first | {name: settings[name] for name in ("search", "saem", "climb_first")})
