"""Text files that users exchange with editors and spreadsheets."""

import codecs


def decode(raw: bytes) -> str:
    """Decode a file, guessing its encoding from a byte-order mark or from its zero bytes."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) / 3:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only digits, signs and the micro sign matter, and the legacy code pages agree on those.
        return raw.decode("cp1252", "replace")
