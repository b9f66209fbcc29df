"""Plain-text tables."""


def format_table(header: list[str], rows: list[list[str]]) -> str:
    """Columns two spaces apart: the first flush left, the others flush right."""
    lines = [header, *rows]
    widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
        for line in lines
    )
