"""Template rendering and the overwrite error, which all HTML reports share."""

from pathlib import Path
from typing import Any

import jinja2

from ems_gym.errors import InputError


def render(template: str, **values: Any) -> str:
    """Render the named Jinja2 template to HTML, escaping the values and failing on any undefined variable."""
    loader = jinja2.PackageLoader(__package__)
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return templates.get_template(template).render(values)


def overwrite_error(path: Path) -> InputError:
    """Build the `InputError` that refuses to overwrite a file that ems-gym did not write, or that was edited since."""
    return InputError(f"{path} is not as ems-gym wrote it, and would be lost. Move it, or name another folder.")
