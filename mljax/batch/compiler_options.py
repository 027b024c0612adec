"""The flags of `runtime.py` for a single program, in a process that has not set them for all."""

import functools
import os

import jax

from mljax.batch import jax_internals, runtime

# A program's options are typed, and name a choice in full.
_SPELLINGS: dict[str, str | bool] = {"false": False, "dot": "LIBRARY_FUSION_TYPE_DOT"}

# The numbers of the nested fields that lead to the extra options, in XLA's protocol buffer.
_BUILD_OPTIONS, _DEBUG_OPTIONS, _EXTRA_OPTIONS, _KEY, _VALUE = 3, 3, 500, 1, 2


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)


def _field(number: int, content: bytes) -> bytes:
    return _varint(8 * number + 2) + _varint(len(content)) + content


def _as_message(text: str) -> bytes:
    """A message that is appended to another is merged into it."""
    pairs = (pair.encode().split(b"=") for pair in text.split(","))
    entries = b"".join(_field(_EXTRA_OPTIONS, _field(_KEY, key) + _field(_VALUE, x)) for key, x in pairs)
    return _field(_BUILD_OPTIONS, _field(_DEBUG_OPTIONS, entries))


@functools.cache
def _allow_extra_options() -> bool:
    """JAX refuses them for a single program. A program that does not ask for them is compiled as before."""
    usual, parse = jax_internals.find("compile_options"), jax_internals.find("parse_options")
    if usual is None or parse is None:
        return False

    def get_compile_options(*arguments: object, **keywords: object) -> object:
        asked = keywords.get("env_options_overrides")
        if not isinstance(asked, dict) or runtime.EXTRA_OPTIONS not in asked:
            return usual(*arguments, **keywords)
        keywords["env_options_overrides"] = {k: x for k, x in asked.items() if k != runtime.EXTRA_OPTIONS}
        options = usual(*arguments, **keywords).SerializeAsString()
        return parse(options + _as_message(asked[runtime.EXTRA_OPTIONS]))

    jax_internals.replace("compile_options", get_compile_options)
    return True


def for_one_program() -> dict[str, str | bool]:
    if jax.default_backend() != "cpu" or not runtime.is_tried_version():
        return {}
    missing = runtime.missing_flags(os.environ.get("XLA_FLAGS", ""))
    if runtime.EXTRA_OPTIONS in missing and not _allow_extra_options():
        del missing[runtime.EXTRA_OPTIONS]
    return {name: _SPELLINGS.get(value, value) for name, value in missing.items()}
