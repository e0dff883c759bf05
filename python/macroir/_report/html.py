"""A self-contained HTML page. All text is escaped here, and nowhere else."""

import base64
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path

from matplotlib.figure import Figure

from .._errors import respell_options
from .._printing import cell
from .canvas import with_micro
from .figures import rendered, save

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1000px; margin: 2em auto; padding: 0 1em }
h1, td, li, p { overflow-wrap: break-word }
h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 0.15em 1.2em 0.15em 0.3em; text-align: left }
th { border-bottom: 1px solid #999 }
tr:nth-child(even) { background: #f6f6f6 }
.warning { background: #fff4e5; border-left: 4px solid #d55e00; padding: 0.5em 0.8em }
figure { margin: 1em 0 }
figcaption, .note { color: #555; font-size: 0.92em }
summary { cursor: pointer }
img { width: 100% }
pre { overflow-x: auto; background: #f6f6f6; padding: 1em }
"""
_IN_NOTEBOOK = """
.macroir .warning { border-left: 4px solid #d55e00; padding-left: 0.8em }
.macroir img { width: 100%; max-width: 760px }
.macroir figure, .macroir table { margin: 0.5em 0 }
.macroir th, .macroir td { text-align: left !important; padding: 0.1em 1em 0.1em 0 }
"""


class Page:
    """A page that is built from top to bottom, with its images embedded. `str(page)` is its HTML."""

    def __init__(self, title: str) -> None:
        self.title = escape(title)
        self.elements = [f"<h1>{self.title}</h1>"]
        self.figures: dict[str, Figure] = {}  # by a name that suits a file

    def heading(self, text: str) -> None:
        self.elements.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self.elements.append(f"<p>{escape(text)}</p>")

    def note(self, text: str) -> None:
        """Add small print, which explains the table before it."""
        self.elements.append(f'<p class="note">{escape(text)}</p>')

    def warnings(self, texts: Sequence[str]) -> None:
        self.elements += [
            f'<p class="warning">{escape(respell_options.get()(text))}</p>' for text in texts
        ] or ["<p>No check raised a warning.</p>"]

    def table(self, rows: Iterable[Sequence[object]], header: bool = True) -> None:
        lines, rows = [], list(rows)
        units = [header and title == "unit" for title in rows[0]]
        for index, row in enumerate(rows):
            tag = "th" if header and index == 0 else "td"
            texts = (
                with_micro(cell(x)) if is_unit else cell(x) for x, is_unit in zip(row, units, strict=True)
            )
            lines.append("<tr>" + "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts) + "</tr>")
        self.elements.append('<div class="table"><table>\n' + "\n".join(lines) + "\n</table></div>")

    def figure(self, figure: Figure, caption: str, name: str | None = None) -> None:
        self.figures[name or f"{len(self.figures) + 1:02}"] = figure
        image = (
            f'<img alt="{escape(caption)}" '
            f'src="data:image/png;base64,{base64.b64encode(rendered(figure)).decode()}">'
        )
        self.elements.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")

    def save_figures(
        self, folder: Path, kind: str, inputs: Sequence[str | None], only_named: bool = False
    ) -> None:
        for name, figure in self.figures.items():
            if not (only_named and name.isdecimal()):
                save(figure, folder / f"{name}.{kind}", inputs)

    @contextmanager
    def folded(self, summary: str) -> Iterator[None]:
        """Fold away what the block adds, until its summary is clicked."""
        self.elements.append(f"<details><summary>{escape(summary)}</summary>")
        yield
        self.elements.append("</details>")

    def listing(self, summary: str, text: str) -> None:
        """Add preformatted text, which is folded away until its summary is clicked."""
        with self.folded(summary):
            self.preformatted(text)

    def preformatted(self, text: str) -> None:
        self.elements.append(f"<pre>{escape(text)}</pre>")

    def fragment(self) -> str:
        """The page without its title, for a notebook. The class keeps a user's $ from being read as TeX."""
        body = "\n".join(self.elements[1:])
        return f'<div class="macroir tex2jax_ignore mathjax_ignore"><style>{_IN_NOTEBOOK}</style>{body}</div>'

    def __str__(self) -> str:
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        body = "\n".join(self.elements)
        return (
            "<!doctype html>\n<html "
            f'lang="en"><head>{head}<title>{self.title}</title><style>{_STYLE}</style></head>\n<body>\n{body}\n</body></html>\n'
        )
