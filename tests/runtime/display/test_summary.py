"""Summaries keep any text literal, and never fail."""

from html.parser import HTMLParser

from hypothesis import given, settings
from hypothesis import strategies as st

from runtime.display.summary import Summarised, Summary, listing


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("<>&\"'/!-;#$ab", min_size=1, max_size=30))
def test_any_text_comes_out_of_the_html_as_it_went_in(text):
    page = Page(Summary(text, {text: text}, text).html())
    assert (page.tags, page.text) == (["div", "strong", "p", "table", "tr", "th", "td"], 4 * text)


def test_control_characters_are_spelled_out_and_empty_rows_left_out():
    shown = Summary("a\x1b[2J\n", {"b": "\u202e\udc80", "none": ""})
    assert shown.text() == "a\\x1b[2J\\n\n  b  \\u202e\\udc80"


def test_a_summary_stays_short():
    assert len(Summary("x" * 10**6, {"y": "z " * 10**6}).text()) < 1400
    assert listing(map(str, range(1000))) == "0, 1, 2, 3, 4, 5, 6, 7, and 992 more"


def test_a_broken_object_still_prints():
    class Broken(Summarised):
        def _summary(self):
            return Summary(self.missing, {})

    assert repr(Broken()) == Page(Broken()._repr_html_()).text == "<Broken with no summary: AttributeError>"
