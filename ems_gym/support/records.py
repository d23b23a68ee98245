"""Read the field names and values of dataclasses."""

from dataclasses import fields
from typing import Any


def field_names(kind: Any) -> list[str]:
    """Return the names of the fields of a dataclass, or of one of its instances."""
    return [field.name for field in fields(kind)]


def field_values(instance: Any) -> dict[str, Any]:
    """Return a dataclass instance's fields by name. Unlike ``dataclasses.asdict``, this converts no nested value."""
    return {name: getattr(instance, name) for name in field_names(instance)}
