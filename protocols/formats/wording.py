"""Phrases that the messages about users' files share."""

from collections.abc import Iterable


def option(name: str, example: str | None = None) -> str:
    """Return an import option as both Python and the command line spell it."""
    flag = f"--{name.replace('_', '-')}"
    return f"{name}= ({flag})" if example is None else f'{name}="{example}" ({flag})'


def listed(items: Iterable[object], most: int = 5) -> str:
    """Return the first few items, and how many more there are."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + more
