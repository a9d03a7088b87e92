"""The report's markup. Text is escaped here, unless it is `Html` that was made here."""

from collections.abc import Iterable, Sequence
from html import escape

# The page can load nothing and run nothing, whatever is in it.
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
CSS = """
:root { color-scheme: only light; font: 16px/1.5 system-ui, sans-serif; color: #1c2429; background: white }
body { max-width: 72rem; margin: 0 auto; padding: 1.25rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2.25rem 0 .5rem; padding-top: .75rem; border-top: 1px solid #d9dee2 }
p { margin: .25rem 0 .75rem; max-width: 48rem }
.quiet, figcaption { color: #55616a; font-size: .9rem }
.answer, .plots { display: grid; gap: 1rem 1.5rem; margin: 1rem 0 }
.answer { grid-template-columns: repeat(auto-fit, minmax(min(100%, 22rem), 1fr)); background: #f3f6f8;
  padding: 1rem 1.25rem; border-left: 6px solid #8794a0; border-radius: 6px }
.answer h2 { font-size: 1.2rem; line-height: 1.3; margin: 0 0 .4rem; padding: 0; border: 0 }
.answer p { margin: 0 }
.findings { background: #fdf1e8; padding: 1rem 1.25rem .5rem; margin: 1rem 0; border-radius: 6px;
  border-left: 6px solid #d55e00 }
.findings h2 { font-size: 1.2rem; margin: 0; padding: 0; border: 0 }
.findings ul { margin: .4rem 0; padding-left: 1.2rem; max-width: 60rem } li { margin-bottom: .4rem }
figcaption strong { color: #1c2429 }
.good { border-color: #009e73 } .fair { border-color: #e69f00 } .poor { border-color: #d55e00 }
.plots { grid-template-columns: repeat(auto-fill, minmax(min(100%, 20rem), 1fr)) }
.tables { display: flex; flex-wrap: wrap; align-items: start; gap: 0 3rem }
figure { margin: 0; max-width: 30rem }
figure, .answer, tr { break-inside: avoid }
img { display: block; width: 100% }
table { border-collapse: collapse; margin: .75rem 0; font-size: .93rem; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0;
  border-bottom: 1px solid #e4e8eb }
th { overflow-wrap: normal }
td { min-width: 3.5rem }
pre { margin: 0; white-space: pre-wrap; font-size: .85rem }
"""


class Html(str):
    """Markup, as opposed to text."""


def tag(name: str, *content: str, kind: str = "") -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(part) for part in content)
    attribute = f' class="{escape(kind)}"' if kind else ""
    return Html(f"<{name}{attribute}>{inner}</{name}>" + "\n" * (name != "code"))


def figure(address: str, title: str, caption: str) -> Html:
    image = Html(f'<img src="{escape(address)}" alt="{escape(title)}">')
    return tag("figure", image, tag("figcaption", tag("strong", title), caption))


def with_code(text: str) -> list[str]:
    """What stands between backticks is set as code."""
    return [tag("code", part) if place % 2 else part for place, part in enumerate(text.split("`"))]


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = tag("thead", tag("tr", *(tag("th", cell) for cell in header)))
    return tag("table", head, tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows)))


def document(title: str, *body: Html) -> str:
    head = Html(
        '<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        '<link rel="icon" href="data:,">\n'
    )
    parts = tag("head", head, tag("title", title), tag("style", Html(CSS))) + tag("body", tag("main", *body))
    return f'<!doctype html>\n<html lang="en">\n{parts}</html>\n'
