"""A writer of SAS transport files, version 5, from the layout that SAS publishes. pandas only reads them."""

import math
import struct


def _ibm(value):
    """A sign, an exponent of 16 and a fraction of 56 bits."""
    if math.isnan(value):
        return b"." + bytes(7)
    if value == 0:
        return bytes(8)
    exponent = -(-math.frexp(value)[1] // 4)
    fraction = int(math.ldexp(abs(value), 56 - 4 * exponent))
    return bytes([128 * (value < 0) + 64 + exponent]) + fraction.to_bytes(7, "big")


def _padded(content):
    return content + b" " * (-len(content) % 80)


def write_transport(frame, path, formats=()):
    """`formats` gives the SAS format of columns by name."""

    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  "

    stamp = "01JAN24:00:00:00"
    lines = [
        header("LIBRARY"),
        f"SAS     SAS     SASLIB  9.4     Linux   {'':24}{stamp}",
        stamp,
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        f"SAS     STUDY   SASDATA 9.4     Linux   {'':24}{stamp}",
        stamp,
        header("NAMESTR", f"000000{len(frame.columns):04d}" + "0" * 20),
    ]
    fields, columns, position = b"", [], 0
    for number, (name, values) in enumerate(frame.items(), 1):
        is_text = values.dtype.kind not in "iuf"
        cells = [value.encode().ljust(24) if is_text else _ibm(float(value)) for value in values]
        names = f"{name:48}{dict(formats).get(name, ''):8}".encode()
        fields += struct.pack(">hhhh56s20xl52x", 1 + is_text, 0, len(cells[0]), number, names, position)
        position += len(cells[0])
        columns.append(cells)
    rows = b"".join(b"".join(row) for row in zip(*columns, strict=True))
    top = "".join(line.ljust(80) for line in lines).encode()
    path.write_bytes(top + _padded(fields) + header("OBS").encode() + _padded(rows))
