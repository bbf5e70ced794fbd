"""A title, a table and some facts, laid out for a terminal or for a notebook."""

import html
import re
import textwrap
from typing import NamedTuple

from ..._base.tables import WIDTH, Table, aligned


class Report(NamedTuple):
    """What a result says about itself. Facts that are empty are left out.

    A table of `prose` is aligned on the left, and one of numbers on the right.
    """

    title: str
    table: Table
    facts: dict[str, str]
    prose: bool = False

    def text(self) -> str:
        """Lay the report out as plain text, with each sentence on a new line."""
        facts = {name: fact for name, fact in self.facts.items() if fact}
        indent, lines = max(map(len, facts), default=0) + 2, []
        for name, fact in facts.items():
            for sentence in re.split(r"(?<=\.) (?=[A-Z])", fact):
                for line in textwrap.wrap(
                    sentence, WIDTH - indent, break_long_words=False, break_on_hyphens=False
                ):
                    lines.append(name.ljust(indent) + line)
                    name = ""
        return "\n\n".join(
            filter(None, [self.title, aligned(self.table, "  ", self.prose), "\n".join(lines)])
        )

    def html(self) -> str:
        """Lay the report out as HTML on one line, which Markdown and MathJax leave alone."""
        left = ' style="text-align: left; vertical-align: top"'
        grid = [
            [_element("td" if i and j else "th", cell, left * self.prose) for j, cell in enumerate(row)]
            for i, row in enumerate(self.table)
        ]
        facts = [
            [_element("th", name, left), _element("td", fact, left)]
            for name, fact in self.facts.items()
            if fact
        ]
        tables = "".join(
            "<table>" + "".join(f"<tr>{''.join(row)}</tr>" for row in rows) + "</table>"
            for rows in (grid, facts)
            if rows
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">{_element("strong", self.title)}{tables}</div>'


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{html.escape(' '.join(text.split()))}</{tag}>"
