"""Printing on a console whose encoding lacks some of our signs, or of a user's."""

import codecs
import io
import sys

_HANDLER = "d2d-gym"
_STAND_INS = str.maketrans(dict(zip("×–−µ²±", ["x", "-", "-", "u", "2", "+-"], strict=True)))


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    plain = error.object[error.start : error.end].translate(_STAND_INS)
    return plain.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(_HANDLER, _spell_out)


def printable(text: str) -> str:
    """Return text that standard output can encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def spell_out_on_console() -> None:
    """Let nothing that this process prints fail on its encoding."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)
