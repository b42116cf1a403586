"""Self-contained HTML pages. The template escapes all text, and figures are embedded."""

import base64
import io
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    """`table` starts with its row of headings; `facts` are name and value pairs."""

    title: str = ""
    paragraphs: Sequence[str] = ()
    facts: Sequence[tuple[str, str]] = ()
    figure: Figure | None = None
    table: Sequence[Sequence[str]] = ()
    items: Sequence[str] = ()
    is_warning: bool = False


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        # A name in a script that the font lacks is still in the page's text.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def render(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["embedded"] = lambda figure: "data:image/png;base64," + base64.b64encode(png(figure)).decode()
    template = environment.from_string((files("ftdrl.reports") / "page.html").read_text("utf-8"))
    # A file name that is not valid text must not cost the run.
    return template.render(title=title, sections=sections).encode(errors="replace").decode()
