"""Values for the parameters of any neuron, as a pytree."""

from collections.abc import Mapping

import jax

from mljax.checks import known_name

# A float on the host, and an array under `jit`.
Value = float | jax.Array


@jax.tree_util.register_pytree_node_class
class Values:
    """Parameters by name, as `values["g_K"]` or `values.g_K`. They pass through `jit`, `vmap` and `grad`."""

    def __init__(self, values: Mapping[str, Value]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> Value:
        return self._values[name]

    def __getattr__(self, name: str) -> Value:
        if name.startswith("_") or name not in self._values:
            raise AttributeError(name)
        return self._values[name]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Values) and self._values == other._values

    def __repr__(self) -> str:
        return f"Values({self._values})"

    def keys(self) -> tuple[str, ...]:
        return tuple(self._values)

    def replace(self, **values: Value) -> "Values":
        """A copy with some values changed."""
        return Values(
            self._values | {known_name(name, self._values, "parameter"): v for name, v in values.items()}
        )

    def to_dict(self) -> dict[str, float]:
        """The values by name, as Python floats."""
        return {name: float(value) for name, value in self._values.items()}

    def tree_flatten(self) -> tuple[tuple[Value, ...], tuple[str, ...]]:
        return tuple(self._values.values()), self.keys()

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: tuple[Value, ...]) -> "Values":
        return cls(dict(zip(names, values, strict=True)))
