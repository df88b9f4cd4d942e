"""Specs and overrides, as text for the daemon or the command line, which are the ones to check them."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import tomli_w

from ._result import BAD_INPUT, Error

__tracebackhide__ = True

FilePath: TypeAlias = str | os.PathLike[str]
Spec: TypeAlias = FilePath | Mapping[str, Any]

# The command line reads no larger file.
MAX_BYTES = 32 << 20
# The keys of the top level that an environment variable can set.
TOP_KEYS = ("property", "never", "must_reach")
# UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
ENCODINGS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
]


def read_text(path: FilePath) -> str:
    """The text of a file as editors save it, without its byte-order mark and with `\\n` as line end."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise Error(
                f"cannot read {path}: it is larger than the limit of {MAX_BYTES >> 20} MiB", BAD_INPUT
            )
        text = data.decode(_encoding(data))
    except OSError as error:
        raise Error(f"cannot read {path}: {error.strerror}", BAD_INPUT) from None
    except UnicodeDecodeError:
        raise Error(f"cannot read {path}: it is not Unicode text; save it as UTF-8", BAD_INPUT) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for marks, encoding in ENCODINGS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte of the first character, which is ASCII in every format.
    if 0 in data[:2]:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8-sig"


def spec_path(spec: FilePath) -> Path:
    """The path of a spec. A spec's text, given in place of its path, is refused."""
    if isinstance(spec, str) and ("\n" in spec or "=" in spec) and not os.path.exists(spec):
        raise Error('a spec is a file\'s path, or a dict such as {"property": "..."}', BAD_INPUT)
    return Path(spec)


def to_toml(table: Mapping[str, Any]) -> str:
    """A spec's text. Every table is written inline, which keeps the order of a target's inputs."""
    return "".join(f"{_assignment(key, value, key)}\n" for key, value in table.items())


def toml_value(value: object, key: str) -> str:
    """The TOML for `value`, on one line. Messages call it `key`."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_assignment(name, item, f'{key}.{name}') for name, item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(toml_value(item, key) for item in value)}]"
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, int) and value >= 1 << 63:
        # TOML's integers end here. A spec takes a larger seed in quotes.
        value = str(value)
    if not isinstance(value, str | int | float):
        raise Error(f"`{key}`: a spec cannot hold {value!r:.80}; give text, a number or a list", BAD_INPUT)
    return tomli_w.dumps({"value": value}).removeprefix("value = ").rstrip("\n")


def override_text(key: str, value: object) -> str:
    """The text that makes `key` hold `value`. The key `property` alone is taken as it stands, not as TOML."""
    return value if key == "property" and isinstance(value, str) else toml_value(value, key)


def environment_overrides() -> list[tuple[str, str, str]]:
    """The name, key and text of `PROBBBC_KEY` for the top level, and of each `PROBBBC_TABLE__KEY`."""
    overrides = []
    for name, text in sorted(os.environ.items()):
        key = name.removeprefix("PROBBBC_").lower().replace("__", ".")
        if name.startswith("PROBBBC_") and text and (key in TOP_KEYS or "." in key):
            overrides.append((name, key, text))
    return overrides


def target_keys(spec_text: str, overrides: Mapping[str, object]) -> dict[str, object]:
    """A spec's `[target]` after all overrides. Mistakes are left to probbbc, which points at their place."""
    table = parse_toml(spec_text).get("target")
    keys = table if isinstance(table, dict) else {}
    texts = [(key, text) for _, key, text in environment_overrides()]
    for key, text in texts + [(key, override_text(key, value)) for key, value in overrides.items()]:
        if key.startswith("target."):
            # An override counts as TOML where it is that, and as plain text otherwise.
            keys[key.removeprefix("target.")] = parse_toml(f"value = {text}").get("value", text)
    return keys


def parse_toml(text: str) -> dict[str, object]:
    """The keys in `text`, or none if it is not TOML."""
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError):
        return {}


def _assignment(name: object, value: object, key: str) -> str:
    return f"{toml_value(str(name), key)} = {toml_value(value, key)}"
