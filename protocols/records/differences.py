"""Name the keys in which two sets of JSON values differ."""

import math
import reprlib
from collections.abc import Iterator
from typing import Any


def differences(stored: Any, wanted: Any, key: str, tolerance: float = 0.0) -> Iterator[str]:
    """Yield a phrase for each value that differs by more than a relative tolerance."""
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for name in stored | wanted:
            yield from differences(stored.get(name), wanted.get(name), f"{key}.{name}", tolerance)
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        for index, (before, now) in enumerate(zip(stored, wanted, strict=True)):
            entry = f"{key}[{index}]" if len(stored) > 1 else key
            yield from differences(before, now, entry, tolerance)
    elif not _same(stored, wanted, tolerance):
        yield f"{key} was {_spell(stored)} and is now {_spell(wanted)}"


def _same(stored: Any, wanted: Any, tolerance: float) -> bool:
    if isinstance(stored, float) and isinstance(wanted, float):
        both_nan = math.isnan(stored) and math.isnan(wanted)
        return both_nan or math.isclose(stored, wanted, rel_tol=tolerance)
    return bool(stored == wanted)


def _spell(value: Any) -> str:
    if isinstance(value, list) and len(value) > 4:
        return f"a list of {len(value)}"
    if isinstance(value, str):
        return repr(value[:80])
    return "not set" if value is None else reprlib.repr(value)
