"""Markdown tables."""

from collections.abc import Sequence


class Table:
    """Columns of names, then columns of figures. It reads as well in a terminal."""

    def __init__(self, title: str, names: Sequence[str], figures: Sequence[str]) -> None:
        self._title, self._names = title, len(names)
        self._rows = [[*names, *figures]]

    def add(self, *cells: str) -> None:
        self._rows.append(list(cells))

    def __str__(self) -> str:
        widths = [max(3, *map(len, column)) for column in zip(*self._rows, strict=True)]
        is_name = [index < self._names for index in range(len(widths))]
        columns = list(zip(widths, is_name, strict=True))
        rule = ["-" * (width - 1) + ("-" if name else ":") for width, name in columns]

        def format_row(row: Sequence[str]) -> str:
            cells = zip(row, columns, strict=True)
            padded = (c.ljust(width) if name else c.rjust(width) for c, (width, name) in cells)
            return f"| {' | '.join(padded)} |"

        lines = map(format_row, [self._rows[0], rule, *self._rows[1:]])
        return "\n".join([f"{self._title}:", "", *lines, ""])
