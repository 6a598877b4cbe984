"""Taking data out of the mail or the web page that it was saved in, and from under its title.

Lines keep their numbers, except in an encoded mail.
"""

import email
import re
from collections.abc import Callable, Sequence
from html.parser import HTMLParser

_TITLE = 200  # lines, at the most, above JSON, XML or a page
_MAIL = re.compile(rb"(?:From |[A-Za-z][-A-Za-z0-9]{0,60}: )")
_ENCODED = re.compile(
    rb"(?im)^Content-(?:Type: *multipart|Transfer-Encoding: *(?:base64|quoted-printable))"
)
_MARKUP = re.compile(
    r"(?i)\s*(?:<\?xml|<!doctype|<(?:ades|html|pre|table|body)\b|\[?\s*\{\s*(?:\"|$)|\[\s*$)"
)
_PAGE = re.compile(r"(?i)<!doctype html|<(?:html|head|body|pre|table|div)[\s>]")
_DECIMAL = re.compile(r"(?<![\d.])\d++[.,]\d++(?![\d.])")
_SIGNATURE = re.compile(r"(?m)^-- ?$")
_FENCE = re.compile(r"(?m)^```\w*$")
_WORDS = re.compile(r"[a-z]{3}|^\D*$")


def attachments(data: bytes) -> list[bytes]:
    """The files of an encoded mail, or else its text. Nothing, if it is not such a mail."""
    if not _MAIL.match(data) or not _ENCODED.search(re.split(rb"\r?\n\r?\n", data[:50_000])[0]):
        return []
    try:
        parts = [x for x in email.message_from_bytes(data).walk() if not x.is_multipart()]
        files = [x for x in parts if x.get_filename() and x.get_content_maintype() != "image"]
    except (RecursionError, ValueError, LookupError):
        return []
    contents = (part.get_payload(decode=True) for part in files or parts[:1])
    return [x for x in contents if isinstance(x, bytes)]


def unwrapped(text: str) -> str:
    """Without a signature, fences, a title above JSON or XML, or the markup of a page."""
    if (end := _SIGNATURE.search(text, max(len(text) - 5000, 0))) and not any(
        map(_has_data, text[end.start() :].split("\n"))
    ):
        text = text[: end.start()]
    text = _without_title(_FENCE.sub("", text) if "```" in text else text)
    if text.lstrip().startswith("<") and _PAGE.search(text, 0, 2000):
        return _without_title(_Page().text_of(text))
    return text


def within_prose(
    lines: Sequence[tuple[int, str]], resembles: Callable[[str], object]
) -> Sequence[tuple[int, str]]:
    """Without the numbered lines above the first that `resembles` a record, and below the last."""
    return lines[span_of_records([n for n, _ in lines], [x for _, x in lines], resembles)]


def span_of_records(
    numbers: Sequence[int], texts: Sequence[str], resembles: Callable[[str], object]
) -> slice:
    """From the first line that `resembles` a record to the last; all of them, if none does.

    A line that touches the records and has no words may be a damaged one, and so it is kept.
    """
    first = next((i for i, text in enumerate(texts) if resembles(text)), None)
    if first is None:
        return slice(None)
    last = next(i for i in reversed(range(len(texts))) if resembles(texts[i]))

    def is_torn(i: int, beside: int, digits: int) -> bool:
        if not 0 <= i < len(texts) or abs(numbers[i] - numbers[beside]) > 1:
            return False
        text = texts[i]
        alike = texts[beside].startswith(text[:12]) and len(text) != len(text[:12].rstrip())
        return alike or (not _WORDS.search(text) and sum(map(str.isdigit, text)) >= digits)

    return slice(first - is_torn(first - 1, first, 16), last + 1 + is_torn(last + 1, last, 1))


def _has_data(line: str) -> bool:
    return len(_DECIMAL.findall(line)) > 1


def _without_title(text: str) -> str:
    start = 0
    for number, line in enumerate(text[: 200 * _TITLE].split("\n")[:_TITLE]):
        if _MARKUP.match(line[:200]):
            return "\n" * number + text[start:]
        if _has_data(line) or line.lstrip().startswith(("<", "{", "[[")):
            break
        start += len(line) + 1
    return text


class _Page(HTMLParser):
    """Gathers the preformatted text, each table with tabs between its cells, and the rest."""

    def __init__(self) -> None:
        super().__init__()
        self.preformatted: list[tuple[int, str]] = []
        self.plain: list[tuple[int, str]] = []
        self.tables: dict[tuple[str, ...], list[tuple[int, str]]] = {}
        self.rows: list[tuple[int, list[list[str]]]] = []
        self.in_pre = self.in_cell = self.hidden = False

    def text_of(self, page: str) -> str:
        """Of whichever has the most digits. Tables under the same names count as one."""
        try:
            self.feed(page + "<p>")  # `close` takes quadratic time on unfinished tags
        except AssertionError:  # how the parser refuses a marked section
            return page
        if self.rawdata:
            return page
        self._end_table()
        texts = [_in_place(x) for x in (self.preformatted, *self.tables.values(), self.plain)]
        return max(texts, key=lambda text: sum(map(text.count, "0123456789"))).replace("\xa0", " ")

    def handle_starttag(self, tag: str, attrs: object) -> None:
        line = self.getpos()[0]
        self.in_pre |= tag == "pre"
        self.hidden = tag in ("script", "style", "title")
        if tag == "table":
            self._end_table()
        elif tag == "tr":
            self.rows.append((line, []))
            self.in_cell = False
        elif tag in ("td", "th") and self.rows:
            self.rows[-1][1].append([])
            self.in_cell = True
        elif tag in ("br", "p", "div") or (tag == "pre" and self.preformatted):
            self.handle_data("\n")

    def handle_endtag(self, tag: str) -> None:
        if tag == "table":
            self._end_table()
        elif tag in ("p", "div", "h1", "h2", "h3"):
            self.handle_data("\n")
        self.in_pre &= tag != "pre"
        self.hidden = False

    def handle_data(self, data: str) -> None:
        if self.hidden:
            return
        if self.in_cell and not self.in_pre:
            self.rows[-1][1][-1].append(data)
        elif pieces := self.preformatted if self.in_pre else self.plain:
            pieces.append((0, data))
        else:
            pieces.append((self.getpos()[0], data))

    def _end_table(self) -> None:
        rows = [(n, [" ".join("".join(x).split()) for x in cells]) for n, cells in self.rows]
        if rows:
            lines = [(n, "\t".join(cells) + "\n") for n, cells in rows]
            self.tables.setdefault(tuple(rows[0][1]), []).extend(lines)
        self.rows, self.in_cell = [], False


def _in_place(pieces: list[tuple[int, str]]) -> str:
    """Each piece no higher than its line."""
    found, line = [], 1
    for start, text in pieces:
        found.append("\n" * (start - line) + text)
        line += found[-1].count("\n")
    return "".join(found)
