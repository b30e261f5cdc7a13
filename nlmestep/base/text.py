"""Text files, however they were saved, and numbers as Fortran writes them."""

import codecs
import re
from pathlib import Path

from nlmestep.base.errors import InputError, Location

UNSIGNED_NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[EDed][-+]?[0-9]+)?"

_MARKS = (  # UTF-32 comes first, because its little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF", b"{\\rtf")
# What word processors, web pages and East Asian keyboards put in place of plain characters.
_LOOKALIKES = {
    **dict.fromkeys([0xA0, *range(0x2000, 0x200B), 0x202F, 0x3000], " "),
    **dict.fromkeys([*range(0x2010, 0x2015), 0x2212], "-"),
    **dict.fromkeys([0x2018, 0x2019], "'"),
    **dict.fromkeys([0x201C, 0x201D], '"'),
    **dict.fromkeys([0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF], ""),
    **dict.fromkeys([0x85, 0x2028, 0x2029], "\n"),
    **{code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)},
}


def read_text(path: Path, max_bytes: int, where: Location | None = None) -> str:
    """The file's text, tidied. `where` is the place that named the file."""
    where = where or Location(str(path))
    try:
        with path.open("rb") as file:
            raw = b"" if path.stat().st_size > max_bytes else file.read(max_bytes + 1)
            too_large = bool(file.read(1))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}", "Check the file's name and place.", where) from None
    if too_large:
        raise InputError(f"{path} is larger than {max_bytes >> 20} MB", "Use a smaller file.", where)
    text = _decode(raw).rstrip("\0")
    if raw.startswith(_BINARY_STARTS) or "\0" in text:
        raise InputError(f"{path} is not plain text", "Save it as text or CSV, without compression.", where)
    return tidy(text)


def is_file(path: Path) -> bool:
    """False also for a name that the system refuses, as it does one that is too long."""
    try:
        return path.is_file()
    except OSError:
        return False


def find_file(path: Path) -> Path:
    """A control file from Windows may spell another file's name in another case."""
    try:
        if not path.exists() and path != path.parent:
            alike = [
                other for other in find_file(path.parent).iterdir() if other.name.lower() == path.name.lower()
            ]
            return alike[0] if len(alike) == 1 else path
    except (OSError, RecursionError):
        pass
    return path


def tidy(text: str) -> str:
    """The text with one kind of line ending, and plain blanks, minus signs and quotes."""
    text = re.sub("\r\r?\n|\r", "\n", text) if "\r" in text else text
    text = text.replace("\f", " ").replace("\x1a", "")  # page breaks, and the end-of-file mark of DOS
    if "```" in text:  # the fence around text copied from a web page
        text = re.sub(r"(?m)^```\w*$", "", text)
    return text if text.isascii() else text.translate(_LOOKALIKES)


def to_float(number: str) -> float:
    """The value of a number whose exponent may be marked by D."""
    return float(number.upper().replace("D", "E"))


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace")
    head = raw[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return raw.decode(encoding, errors="replace")
    text = raw.decode("utf-8", errors="replace")
    if faults := text.count("\ufffd"):
        sound = len(text) - len(text.encode("ascii", errors="ignore")) - faults
        if sound < 2 * faults:  # else it is UTF-8 with a stray byte
            return _decode_code_page(raw.removeprefix(codecs.BOM_UTF8))
    return text


def _decode_code_page(raw: bytes) -> str:
    """Korean or Japanese if that gives words, else Western. Digits and separators are the same in all."""
    for encoding, word in (("euc-kr", "[\uac00-\ud7a3]{2}"), ("cp932", "[\u3041-\u30ff\u4e00-\u9fff]{2}")):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if re.search(word, text):
            return text
    return raw.decode("cp1252", errors="replace")
