"""The encoding that a text file shows by its first bytes. Cards and data files share this."""

import codecs

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def marked_encoding(data: bytes) -> str | None:
    """Tell the encoding from a byte-order mark, or return None if the bytes do not show it.

    UTF-16 without a mark is known by the zero byte beside each ASCII one.
    """
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:4000:2].count(0), data[1:4000:2].count(0)
    if abs(even - odd) > len(data[:4000]) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
