"""Self-contained HTML pages: one file, with its figures inside and all text escaped."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from mrsbench.io.files import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True


@dataclass(frozen=True)
class Section:
    """Drawn in the order of its fields. `preformatted` text is folded away.

    `drawings` are SVG markup, and stand with the figures.
    """

    title: str
    text: str = ""
    warnings: Sequence[str] = ()
    figures: Sequence["Figure"] = ()
    tables: Sequence[Table] = ()
    preformatted: str = ""
    drawings: Sequence[str] = ()


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    page = _template().render(title=title, sections=sections)
    write_text(path, page.encode("utf-8", "backslashreplace").decode("utf-8"))


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("mrsbench.reports"), autoescape=True, trim_blocks=True
    )
    environment.filters["png"] = _png_uri
    return environment.get_template("page.html", globals={"version": version("mrsbench")})


def number(value: float, digits: int = 2) -> str:
    """A table cell, empty for what is not finite."""
    return f"{value:z.{digits}f}" if math.isfinite(value) else ""


@lru_cache(maxsize=16)
def png(figure: "Figure") -> bytes:
    """Drawn once, for the page and for each logger."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    return image.getvalue()


def _png_uri(figure: "Figure") -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode("ascii")
