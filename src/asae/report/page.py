"""Fill in a Markdown template of notebooks/templates/. Whatever a value holds stays text."""

import math
from collections.abc import Iterable
from typing import Any

import jinja2
from markupsafe import Markup

from asae.figures.findings import disclaimer
from asae.figures.tables import markdown, markdown_text
from asae.runtime.files import write_bytes
from asae.study.networks import network
from asae.study.results import Study


def listed(words: Iterable[str]) -> str:
    """Such as "a, b and c"."""
    *first, last = list(words) or ["none"]
    return f"{', '.join(first)} and {last}" if first else last


def number(value: float, form: str = "") -> str:
    """By default three decimals, or one for a large value. What was not measured is a dash."""
    return format(value, form or (".1f" if abs(value) >= 10 else "z.3f")) if math.isfinite(value) else "–"


def write_page(study: Study, name: str, /, **values: Any) -> str:
    """Returns the text. The template also gets `files`, the names of the figures' files."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(study.root / "notebooks" / "templates"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        autoescape=True,  # so that a macro's output is marked as Markdown already
        finalize=lambda value: value if isinstance(value, Markup) else Markup(markdown_text(value)),
    )
    environment.filters |= {"listed": listed, "n": number, "network": lambda name: network(name).title}
    environment.filters["table"] = lambda table: Markup(markdown(table).rstrip())
    shared = {"study": study, "disclaimer": Markup(disclaimer(study.name))}
    shared["files"] = sorted(file.name for file in study.figures.glob("*.*"))
    text = environment.get_template(f"{name}.jinja").render(shared | values).rstrip() + "\n"
    write_bytes(study.figures / name, text.encode())
    return text
