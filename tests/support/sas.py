"""Write a small .sas7bdat file of numeric columns, which no library at hand can do."""

import struct

PAGE_BYTES = 8192


def write_sas7bdat(frame, path):
    """Write the 32-bit, little-endian, uncompressed layout: a header, one page of metadata, and pages of rows."""
    width = 8 * frame.shape[1]
    rows = frame.to_numpy("<f8")
    each = (PAGE_BYTES - 24) // width
    pages = [_metadata_page(list(frame.columns), len(frame))]
    for start in range(0, len(rows), each):
        block = rows[start : start + each]
        pages.append((bytes(16) + struct.pack("<4H", 256, len(block), 0, 0) + block.tobytes()).ljust(PAGE_BYTES, b"\0"))
    header = bytearray(1024)
    header[12:32] = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header[32:40] = b"\x22\x22\x00\x22\x22\x01\x02\x31"
    header[70] = 20  # UTF-8
    header[84:92] = b"SAS FILE"
    header[156:164] = b"DATA    "
    struct.pack_into("<3I", header, 196, len(header), PAGE_BYTES, len(pages))
    header[216:224] = b"9.0401M0"
    path.write_bytes(bytes(header) + b"".join(pages))


def _metadata_page(names, rows):
    count = len(names)
    size = bytearray(b"\xf7" * 4 + bytes(476))
    struct.pack_into("<2I", size, 20, 8 * count, rows)
    struct.pack_into("<I", size, 36, count)
    text = bytes(28) + b"".join(name.encode().ljust(32) for name in names)
    labels = b"".join(struct.pack("<4H", 0, 28 + 32 * index, len(name), 0) for index, name in enumerate(names))
    places = b"".join(struct.pack("<2IH2B", 8 * index, 8, 0, 1, 0) for index in range(count))
    subheaders = [
        bytes(size),
        b"\xf6" * 4 + struct.pack("<2I", count, 0),
        _sized(b"\xfd\xff\xff\xff", text[2:]),
        _sized(b"\xff\xff\xff\xff", bytes(6) + labels + bytes(8)),
        _sized(b"\xfc\xff\xff\xff", bytes(6) + places + bytes(8)),
        *[b"\xfe\xfb\xff\xff" + bytes(48)] * count,
    ]
    page, end = bytearray(PAGE_BYTES), PAGE_BYTES
    struct.pack_into("<3H", page, 16, 0, len(subheaders), len(subheaders))
    for index, subheader in enumerate(subheaders):
        end -= len(subheader)
        page[end : end + len(subheader)] = subheader
        struct.pack_into("<2I", page, 24 + 12 * index, end, len(subheader))
    return bytes(page)


def _sized(signature, body):
    return signature + struct.pack("<H", len(body) + 6 - 12) + body
