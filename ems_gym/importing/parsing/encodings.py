"""Detect the text encoding of a file from its byte order mark, or with the charset-normalizer library."""

import codecs
import re

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""The text encoding that each byte order mark indicates; UTF-32 is first, as its mark can start with UTF-16's."""
_CHAOS_MARGIN = 0.1
"""The difference in charset-normalizer's "chaos" measure (0 to 1) below which two code pages count as equally good.

One line of headings is too short for a finer comparison.
"""
_SAMPLE_LINES = 40
"""The number of lines with non-ASCII characters from which a code page is detected."""


def detect_encoding(start: bytes, first_invalid_block: bytes | None) -> str:
    """Return a file's encoding, given its first bytes and the first block that is not valid UTF-8, if there is one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 3:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return "utf-8-sig" if first_invalid_block is None else _detect_code_page(first_invalid_block)


def _detect_code_page(block: bytes) -> str:
    """Return Windows-1252, Mac Roman or Shift JIS, whichever charset-normalizer finds to fit a block of text best.

    Windows-1252 wins a tie, unless the lines end as on a classic Mac.
    """
    from charset_normalizer import from_bytes

    sample = b"\n".join([line[:2000] for line in block.splitlines() if not line.isascii()][:_SAMPLE_LINES])
    pages = ["mac_roman", "cp1252"] if block.count(b"\r") > 2 * block.count(b"\n") else ["cp1252", "mac_roman"]
    if not re.fullmatch(r"[\w\s\0-\x7f€£°–]*", sample.decode("mac_roman")):  # such as ä read as ‰
        pages.remove("mac_roman")
    # Any single accented letter is also valid Shift JIS, so that is a candidate only if it gives a Japanese word.
    if re.search("[\u3040-\u30ff\u4e00-\u9fff]{2}", sample.decode("cp932", "replace")):
        pages.insert(0, "cp932")
    chaos = {
        page: match.chaos
        for page in pages
        for match in from_bytes(sample, cp_isolation=[page], threshold=1.0, preemptive_behaviour=False)
    }
    return next((page for page in chaos if chaos[page] <= min(chaos.values()) + _CHAOS_MARGIN), "cp1252")
