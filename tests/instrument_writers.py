"""Writes small files of PatchMaster, WinWCP, WinEDR, AxoGraph and Igor, as their makers describe them."""

import struct

import numpy as np

from abf_writer import pack

HEKA_STEP = 1e-4
LEAK, CURRENT_MONITOR, VOLTAGE_MONITOR, CLIPPED = 2, 8, 16, 32


def segment(level, samples, *, kind=0, store=1, source=0, level_rule=(0, 1, 0), duration_rule=(5, 1, 0)):
    """A segment of a stimulus, in volts. A rule is the mode, the factor and the increment between sweeps."""
    return [
        (4, "4B", kind, store, level_rule[0], duration_rule[0]),
        (8, "didd", level, source, *level_rule[1:]),
        (36, "didd", samples * HEKA_STEP, 0, *duration_rule[1:]),
    ]


def output(*segments, dac=3, holding=-0.08, flags=1, edits=()):
    """A channel of a stimulus."""
    fields = [(4, "ii", 1, 1), (25, "B", 1), (28, "hB", dac, 1), (40, "8sd", b"V", holding), (76, "H", flags)]
    return [*fields, *edits], [(fields, []) for fields in segments]


def trace(values, *, label="I-mon", kind=CURRENT_MONITOR, step=HEKA_STEP, dtype="f8", block=0, edits=()):
    """A trace in SI units. If `block` is given, it is interleaved with other data in blocks of that size."""
    unit = b"V" if kind == VOLTAGE_MONITOR else b"A"
    fields = [(4, "32s", label.encode()), (96, "8sd", unit, step), (120, "8s", b"s"), (216, "i", 1), *edits]
    return {"values": np.asarray(values), "kind": kind, "dtype": dtype, "block": block, "fields": fields}


def amplifier(*, filter_1=2, filter_2=3000, response=0, model=3, dac=3):
    combined = (filter_2**-2 + 10_000**-2) ** -0.5
    return [
        (16, "dd", combined, filter_2),
        (220, "h", dac),
        (232, "B", model),
        (237, "BxB", 1, response),
        (281, "B", filter_1),
    ]


def series(sweeps, outputs, *, planned=None, counts=None, amplifiers=None, edits=()):
    """`sweeps` is a list of traces for each sweep. `edits` change the record of the stimulus."""
    return {
        "sweeps": sweeps,
        "counts": counts or range(1, len(sweeps) + 1),
        "stimulus": ([(112, "d", HEKA_STEP), (144, "i", planned or len(sweeps)), *edits], outputs),
        "amplifiers": amplifiers or [amplifier()],
    }


def _tree(root, sizes, order):
    def write(node, level):
        fields, children = node
        record = pack(bytearray(sizes[level]), *fields, order=order) + struct.pack(order + "i", len(children))
        return bytes(record) + b"".join(write(child, level + 1) for child in children)

    return struct.pack(f"{order}{len(sizes) + 2}i", 0x54726565, len(sizes), *sizes) + write(root, 0)


def write_heka(path, *all_series, order="<", version=9, bundled=True):
    """From version 1000 on, amplifiers have a tree of their own. Version 2000 has offsets of 64 bits."""
    long = version == 2000
    data = bytearray(352 if long else 256)

    def stored(trace):
        scale = 1.0 if trace["dtype"][0] == "f" else 1e-13
        raw = trace["values"] if scale == 1 else np.round(trace["values"] / scale)
        content, start, block = raw.astype(order + trace["dtype"]).tobytes(), len(data), trace["block"]
        for done in range(0, len(content), block or len(content)):
            data.extend(content[done : done + (block or len(content))] + b"\x7f" * 2 * block)
        form = ["i2", "i4", "f4", "f8"].index(trace["dtype"])
        fields = [
            (64, "H", trace["kind"] | (order == "<")),
            (70, "B", form),
            (72, "d", scale),
            *trace["fields"],
        ]
        fields = [(offset + 8 * (long and offset > 44), *rest) for offset, *rest in fields]
        pair = "qq" if long else "ii"
        return [*fields, (40, pair, start, len(raw)), (300 if long else 292, pair, block, 3 * block)], []

    def moved(fields, by):
        return [(offset + by, *rest) for offset, *rest in fields]

    records = []
    for number, entry in enumerate(all_series, start=1):
        state = (
            [(124, "i", 472), *moved(entry["amplifiers"][0], 472)] if version == 9 else [(128, "i", number)]
        )
        sweeps = [
            ([(40, "ii", number, count)], list(map(stored, traces)))
            for count, traces in zip(entry["counts"], entry["sweeps"], strict=True)
        ]
        records.append(([(4, "32s", f"S{number}".encode()), *state], sweeps))
    sizes = (640, 144, 1408, 288, 424) if version == 9 else (640, 144, 1728, 352, 528 if long else 512)
    trees = {
        ".pul": _tree(([], [([(4, "32s", b"E-1")], records)]), sizes, order),
        ".pgf": _tree(([], [entry["stimulus"] for entry in all_series]), (584, 248, 400, 80), order),
    }
    if version > 9:
        states = [([], [(moved(state, 112), []) for state in entry["amplifiers"]]) for entry in all_series]
        trees[".amp"] = _tree(([], states), (80, 16, 560), order)
    signature = b"DAT2" if bundled else b"DAT1"
    pack(data, (0, "8s32s", signature, b"v2x90.2"), (52, "?xxxi", order == "<", 2000 * long), order=order)
    for n, (suffix, content) in enumerate(trees.items(), start=1):
        if bundled:
            item = (64 + 24 * n, "qq8s") if long else (64 + 16 * n, "ii8s")
            pack(data, (*item, len(data), len(content), suffix.encode()), order=order)
            data += content
        else:
            path.with_suffix(suffix).write_bytes(content)
    path.write_bytes(data)
    return path


def write_winwcp(path, counts, *, ranges=None, steps=None, marks=None, **keys):
    """`counts` has the shape (records, samples, channels), with the channels in the order of the file."""
    records, samples, channels = np.shape(counts)
    sectors = 2 * ((channels - 1) // 8 + 1)
    header = {"VER": 9, "RTIME": "14/05/2025 12:23:04", "NBH": 512 * sectors, "ADCMAX": 32767, "NC": channels}
    header |= {"NBA": sectors, "NBD": samples * channels // 256, "AD": 10, "NR": records, "DT": 0.001}
    for n in range(channels):
        header |= {
            f"YO{n}": n,
            f"YU{n}": "mV" if n else "pA",
            f"YN{n}": f"Ch{n}",
            f"YG{n}": 0.1 if n else 0.001,
        }
    lines = "".join(f"{key}={value}\r\n" for key, value in (header | keys).items())
    content = lines.encode("cp1252").ljust(512 * sectors, b"\0")
    for n, record in enumerate(counts):
        content += pack(
            bytearray(512 * sectors),
            (0, "12s", marks[n] if marks else b"ACCEPTEDTEST"),
            (20, f"f{channels}f", steps[n] if steps else 0.001, *(ranges[n] if ranges else [10] * channels)),
        )
        content += np.asarray(record, dtype="<i2").tobytes()
    path.write_bytes(content)
    return path


def write_winedr(path, counts, **keys):
    """`counts` has the shape (samples, channels). A count of the first is 1 pA, and of the others 0.1 mV."""
    samples, channels = np.shape(counts)
    header = {"VER": 6.4, "NBH": 2048, "ADCMAX": 32767, "NC": channels, "AD": 8.192, "DT": 0.0001}
    header["NP"] = samples * channels
    for n in range(channels):
        header |= {f"YO{n}": n, f"YU{n}": "mV" if n else "pA", f"YN{n}": f"Ch{n}", f"YZ{n}": 0}
        header |= {f"YCF{n}": 0.00125 if n else 0.000125, f"YAG{n}": 2}
    lines = "".join(f"{key}={value}\r\n" for key, value in (header | keys).items())
    content = lines.encode("cp1252").ljust(keys.get("NBH", 2048), b"\0")
    path.write_bytes(content + np.asarray(counts, dtype="<i2").tobytes())
    return path


def write_axograph(path, *columns, time="Time (s)", step=1e-4, groups=None):
    """Write AxoGraph X. A column is its title and samples, and then a scale and an offset if it is scaled."""

    def head(count, kind, title):
        return struct.pack(">iii", count, kind, 2 * len(title)) + title.encode("utf-16-be")

    content = b"axgx" + struct.pack(">ii", 6, len(columns) + 1)
    content += head(len(columns[0][1]), 9, time) + struct.pack(">dd", step, step)
    for title, samples, *scaling in columns:
        content += head(len(samples), 10 if scaling else 6, title) + struct.pack(
            f">{len(scaling)}d", *scaling
        )
        content += np.asarray(samples, dtype=">i2" if scaling else ">f4").tobytes()
    if groups:
        content += struct.pack(">iii", -1, -1, len(groups))
        for column, group in enumerate(groups, start=1):
            content += struct.pack(">6i", 2, 0, column, -1, -1, group).ljust(164, b"\0")
    path.write_bytes(content)
    return path


def write_igor(path, samples, *, step, unit=b"pA", time=b"s", name=b"wave0", dtype="<f4", full_scale=None):
    """Write a binary wave of version 5. A unit of over three characters goes after the samples."""
    samples = np.asarray(samples, dtype=dtype)
    (unit, long_unit), (time, long_time) = (
        (b"", name) if len(name) > 3 else (name, b"") for name in (unit, time)
    )
    header = pack(
        bytearray(384),
        (0, "hhiiiii", 5, 0, 320 + samples.nbytes, 0, 0, len(long_unit), len(long_time)),
        (64 + 12, "ih", samples.size, {"<f4": 2, "<i2": 16, "<u2": 80}[dtype]),
        (64 + 26, "h32s", 1, name),
        (64 + 68, f"{samples.ndim}i", *samples.shape),
        (64 + 84, "4d", step, 1, 1, 1),
        (64 + 148, "4s4s", unit, time),
        (64 + 168, "hxxdd", bool(full_scale), *(full_scale or (0, 0))[::-1]),
    )
    pack(header, (2, "H", -int(np.frombuffer(bytes(header), "<u2").sum()) % 65536))
    path.write_bytes(header + samples.tobytes(order="F") + long_unit + long_time)
    return path
