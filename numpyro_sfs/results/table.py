"""Tables that show as text in a console, and as HTML in a notebook."""

import html
from typing import NamedTuple


class Table(NamedTuple):
    """Cells that are formatted already."""

    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        """Columns two spaces apart: the first flush left, the others flush right."""
        lines = [self.header, *self.rows]
        widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        )


def _tagged(tag: str, texts: list[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def as_html(*parts: Table | str) -> str:
    """Tables and sentences, one below another."""
    blocks = []
    for part in parts:
        if isinstance(part, Table):
            body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in part.rows)
            head = f"<thead><tr>{_tagged('th', part.header)}</tr></thead>"
            blocks.append(f"<table>{head}<tbody>{body}</tbody></table>")
        else:
            blocks.append(_tagged("pre" if "\n" in part else "p", [part]))
    return "\n".join(blocks)
