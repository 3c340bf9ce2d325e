"""Tables, figures and the style sheet. Each function takes plain text, and escapes it."""

import base64
from collections.abc import Iterable
from html import escape

from mcdist.results.plots.figure import Plot, svg_of
from mcdist.results.table.rows import Table
from mcdist.results.text import printable

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1f23; background: #fff; margin: 0 auto; max-width: 62rem;
       padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin: .5rem 0 0; } h2 { font-size: 1.2rem; margin: 2rem 0 .5rem; }
.quiet, figure p { color: #555c64; font-size: .9rem; margin: 0; }
.cards { display: flex; flex-wrap: wrap; gap: .75rem; margin: 1rem 0; }
.card { flex: 0 1 auto; min-width: 13rem; max-width: 28rem; background: #f0f5fa; border-radius: 6px;
        padding: .7rem 1rem; }
.card p { margin: 0; } .card.warns { background: #fff4dc; }
.card .value { font-size: 1.9rem; font-weight: 600; line-height: 1.25; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 24rem), 1fr)); gap: 1.5rem;
         margin: 1rem 0; }
.plots.alone { grid-template-columns: minmax(0, 40rem); }
figure { margin: 0; } img { width: 100%; display: block; margin-bottom: .3rem; }
/* A shadow shows at the edge for as long as there is more of a table to scroll to. */
.scroll { overflow-x: auto; margin: .5rem 0 1rem;
          background: linear-gradient(to left, #fff 50%, #fff0) right / 3rem 100% no-repeat local,
                      linear-gradient(to left, #0003, #0000) right / 1rem calc(100% - 4px) no-repeat scroll; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem 0 .3rem 1.1rem; border-bottom: 1px solid #d9dde2; white-space: nowrap; vertical-align: top; }
th:first-child, td:first-child { padding-left: 0; }
.text { white-space: normal; overflow-wrap: normal; } .text.long { min-width: 9rem; overflow-wrap: anywhere; }
.warning { background: #fff4dc; border-left: 4px solid #c77700; padding: .5rem .8rem; white-space: pre-wrap; }
details { margin: 1rem 0; } summary { cursor: pointer; color: #14528c; }
pre { background: #f4f5f7; padding: .8rem; overflow: auto; font-size: .85rem; }
pre.command { white-space: pre-wrap; }
dt { font-weight: 600; } dd { margin: 0 0 .5rem; }
@media (max-width: 40rem) {
  th, td { font-size: .78rem; padding-left: .5rem; } th, .interval { white-space: normal; overflow-wrap: normal; }
  .card { flex-grow: 1; }
}
"""
_LONG_CELL = 24


def escaped(text: str) -> str:
    """Text as HTML, with its line breaks kept and its other control characters spelt out."""
    return escape("\n".join(map(printable, text.split("\n"))))


def paragraphs(texts: Iterable[str], kind: str) -> str:
    """A paragraph of the class `kind` for each text."""
    return "".join(f'<p class="{kind}">{escaped(text)}</p>' for text in texts)


def definitions(pairs: Iterable[tuple[str, str]]) -> str:
    """A list of terms, each with its text."""
    return "<dl>" + "".join(f"<dt>{escaped(term)}</dt><dd>{escaped(text)}</dd>" for term, text in pairs) + "</dl>"


def folded(summary: str, content: str) -> str:
    """HTML that is hidden until its `summary` is clicked."""
    return f"<details><summary>{escaped(summary)}</summary>{content}</details>"


def html_table(table: Table) -> str:
    """A table with its numbers aligned to the right, and without its empty columns."""
    used = [i for i in range(len(table.header)) if any(row[i] for row in table.rows)]
    texts = {i for i in used if i < table.labels or table.header[i] in ("at", "warnings")}
    texts -= {i for i in texts if all(_is_number(row[i]) for row in table.rows)}

    def cell(tag: str, i: int, text: str) -> str:
        # The alignment is inline, since a notebook has none of our styles.
        kind = f' class="text{" long" * (len(text) > _LONG_CELL)}"' if i in texts else ""
        kind = ' class="interval"' if text.startswith("[") and i not in texts else kind
        return f'<{tag}{kind} style="text-align:{"left" if i in texts else "right"}">{escaped(text)}</{tag}>'

    tagged = [("th", table.header), *(("td", row) for row in table.rows)]
    rows = "".join(f"<tr>{''.join(cell(tag, i, row[i]) for i in used)}</tr>" for tag, row in tagged)
    caption = f"<p>{escaped(table.caption)}</p>" * bool(table.caption)
    return f'{caption}<div class="scroll"><table>{rows}</table></div>'


def figures(plots: list[Plot], may_enlarge: bool = False) -> str:
    """The plots in a grid, each with its title and caption. With `may_enlarge`, a lone plot is wider."""
    if not plots:
        return ""
    return f'<div class="plots{" alone" * (may_enlarge and len(plots) == 1)}">{"".join(map(_figure, plots))}</div>'


def _figure(plot: Plot) -> str:
    # As an image, the SVG can run no script, whatever its labels hold.
    source, heading = "data:image/svg+xml;base64," + base64.b64encode(svg_of(plot)).decode(), escaped(plot.title)
    return (
        f'<figure><figcaption><b>{heading}</b></figcaption><img alt="{heading}" src="{source}">'
        f"<p>{escaped(plot.caption)}</p></figure>"
    )


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
