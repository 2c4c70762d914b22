"""Reports as HTML tables, for notebooks."""

from collections.abc import Iterable, Sequence
from html import escape

LEFT = 'style="text-align: left"'


def html_table(
    heading: Iterable[str], rows: Iterable[Iterable[object]], header: Sequence[str] = (), warnings: Iterable[str] = ()
) -> str:
    """Everything given is shown as text: neither as markup, nor as mathematics between dollar signs."""

    def row(cells: Iterable[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag} {LEFT}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    title, *details = [escape(line.strip()) for line in heading] or [""]
    head = f"<thead>{row(header, 'th')}</thead>" if header else ""
    notes = "".join(f"<li><b>note:</b> {escape(text)}</li>" for text in warnings)
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p>{'<br/>'.join([f'<b>{title}</b>', *details])}</p>"
        f"<table>{head}<tbody>{''.join(row(cells, 'td') for cells in rows)}</tbody></table>"
        f"{f'<ul>{notes}</ul>' if notes else ''}</div>"
    )
