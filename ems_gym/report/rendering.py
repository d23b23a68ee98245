"""What all pages share."""

from pathlib import Path
from typing import Any

import jinja2

from ems_gym.errors import InputError


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template(template).render(values)


def would_be_lost(path: Path) -> InputError:
    return InputError(f"{path} is not as ems-gym wrote it, and would be lost. Move it, or name another folder.")
