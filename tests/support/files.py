"""Files as other programs write them, and what is read from a file."""

import struct

import h5py
import numpy as np

from thetamle.daemon.config.loading import load_config
from thetamle.daemon.files import read_file


def events_of(path, *settings):
    return [entry.event for entry in read_file(path, load_config(None, settings))]


def frames_of(path, *settings):
    return np.array([event.frame.snapshots for event in events_of(path, *settings)])


def save_mat73(path, variables):
    """As MATLAB does: dicts are structs, lists are cells, and tuples are arrays of structs."""

    def referring(group, name, members):
        store = group.file.require_group("#refs#")
        references = [
            [put(store, f"{group.name}{name}{n}".replace("/", ""), each).ref]
            for n, each in enumerate(members)
        ]
        return group.create_dataset(name, data=references, dtype=h5py.ref_dtype)

    def put(group, name, value):
        if isinstance(value, list):
            item, kind = referring(group, name, value), "cell"
        elif isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for field, each in value.items():
                put(item, field, each)
        elif isinstance(value, tuple):
            item, kind = group.create_group(name), "struct"
            for field in value[0]:
                referring(item, field, [each[field] for each in value])
        else:
            pairs = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag")
            item, kind = group.create_dataset(name, data=pairs), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


LINK_HEADERS = {
    0: struct.pack("<I", 2),
    1: bytes(12) + b"\x08\x00",
    101: b"",
    113: bytes(14) + b"\x08\x00",
    276: b"\x08\x00" + bytes(18),
}


def udp(payload, port=4098, sender=180):
    """An IPv4 packet, without checksums."""
    addresses = bytes([192, 168, 33, sender, 192, 168, 33, 30])
    ip = struct.pack(">BBHIBBH", 0x45, 0, 28 + len(payload), 0, 64, 17, 0) + addresses
    return ip + struct.pack(">4H", 1024, port, 8 + len(payload), 0) + payload


def pcap(packets, link=1, order="<"):
    """Packet n is at n microseconds past second 1."""
    records = (LINK_HEADERS.get(link, b"") + each for each in packets)
    return struct.pack(f"{order}IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, link) + b"".join(
        struct.pack(f"{order}4I", 1, n, len(each), len(each)) + each
        for n, each in enumerate(records)
    )


def pcapng(packets, link=1, order="<", before=(), digits=6):
    """`before` has the link types of other interfaces. The packets' clock has `digits` decimals."""

    def block(kind, layout, *fields, data=b""):
        body = struct.pack(order + layout, *fields) + data + bytes(-len(data) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    blocks = [block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)]
    blocks += [block(1, "HHI", each, 0, 65535) for each in before]
    blocks.append(block(1, "HHI HH5s3x HHB3x I", link, 0, 65535, 2, 5, b"radar", 9, 1, digits, 0))
    for n, each in enumerate(LINK_HEADERS[link] + each for each in packets):
        ticks = divmod((10**6 + n) * 10 ** (digits - 6), 2**32)
        blocks.append(block(6, "5I", len(before), *ticks, len(each), len(each), data=each))
    return b"".join(blocks)
