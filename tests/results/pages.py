"""Reading a report as a browser would, and giving a run the details that a method would."""

import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

from mcdist.results.plots.catalogue import run_plots
from mcdist.results.run import view_of

HOSTILE = '</pre><script>alert("$\\bad{^$")</script>'  # which math text would fail to parse


class Page(HTMLParser):
    """The tags, links and text of some HTML; each image's title and whether it is folded; each cell's alignment."""

    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.links, self.text = source, set(), [], ""
        self.folded, self.aligned, self._depth, self._style = {}, {}, 0, None
        self.feed(source)

    @classmethod
    def of(cls, result, folder, **options):
        result.report(folder / "report.html", **options)
        return cls((folder / "report.html").read_text())

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        self._depth += tag == "details"
        self._style = attributes.get("style") if tag == "td" else None
        if tag == "img":
            self.folded[attributes["alt"]] = bool(self._depth)

    def handle_endtag(self, tag):
        self._depth -= tag == "details"

    def handle_data(self, data):
        self.text += data
        if self._style:
            self.aligned[data] = self._style.rpartition(":")[2]

    def drawn_texts(self):
        """The labels in all the images."""
        images = (ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links)
        return [node.text for image in images for node in image.iter() if node.tag.endswith("}text")]


def titles(result):
    return [plot.title for plot in run_plots(view_of(result))]


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def row_names(axes):
    return [label.get_text() for label in axes.get_yticklabels()]


def flowing(text):
    """Text without the line breaks that wrapping has put in."""
    return re.sub(r"\s+", " ", str(text))


def with_plan(result, details=None, data=None):
    """Add to the plan of a run that has not been read yet."""
    track = view_of(result).ledger.points[0].tracks[0]
    track.plan = replace(track.plan, details=track.plan.details | (details or {}), data=track.plan.data | (data or {}))
    return result
