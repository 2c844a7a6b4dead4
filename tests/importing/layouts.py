"""Write two channels in the layout of each lab program, from the layouts' descriptions."""

import numpy as np

STEP = 2e-6
START = -1e-5


def rows(*columns, separator=",", end="", style=".9e"):
    cells = zip(*columns, strict=True)
    return [separator.join(f"{value:{style}}" for value in row) + end for row in cells]


def times(values):
    return START + STEP * np.arange(len(values))


def plain(first, second):
    return ["t (us),U0 (mV),Vout (V)", *rows(times(first) * 1e6, first * 1e3, second)]


def pymeasure(first, second):
    return [
        "#Procedure: <lab.Sweep>",
        "#Parameters:",
        "#\tTemperature: 4.2 K",
        "#\tOperator: ",
        "#\tSample: chip 7: 2 \\xb5m gap",
        "#Metadata:",
        "#\tStarted: 12:30",
        "#Data:",
        "Time (s),Bias (V),Output (V)",
        *rows(times(first), first, second),
    ]


def keysight(first, second):
    return ["x-axis,1,4", "second,Volt,Volt", *rows(times(first), first, second, style="+.8E")]


def tektronix_tds(first, _):
    header = [
        f"Record Length,{len(first):.6e}",
        f"Sample Interval,{STEP:.6e}",
        "Trigger Point,5.000000000000e+00",
        *[","] * 3,
        "Source,CH2",
        "Vertical Units,V",
        "Vertical Scale,2.000000e-02",
        "Vertical Offset,0.000000e+00",
        "Horizontal Units,s",
        "Horizontal Scale,5.000000e-04",
        "Pt Fmt,Y",
        "Yzero,0.000000e+00",
        "Probe Atten,1.000000e+00",
        "Model Number,TDS2002C",
        "Serial Number,C000001",
        "Firmware Version,FV:v24.26",
    ]
    header += [","] * len(first)
    data = rows(times(first), first, end=",", style="17.12f")
    return [f"{left},,{right}" for left, right in zip(header, data, strict=False)]


def tektronix_mdo(first, second):
    return [
        "Model,MDO3024",
        "Firmware Version,1.26",
        "",
        "Waveform Type,ANALOG,",
        "Horizontal Units,s,s",
        f"Sample Interval,{STEP:g},{STEP:g}",
        f"Record Length,{len(first):.3e},{len(first):.3e}",
        "Vertical Units,V,V",
        ",,",
        "Label,,",
        "TIME,CH1,CH2",
        *rows(times(first), first, second),
    ]


def rigol_indexed(first, second):
    return [
        "X,CH1,CH2,Start,Increment,",
        f"Sequence,Volt,Volt,{START:e},{STEP:e}",
        *(f"{index},{row}" for index, row in enumerate(rows(first, second, end=","))),
    ]


def rigol_timed(first, second):
    return ["X,CH1,CH2,", "Second,Volt,Volt,", *rows(times(first), first, second, end=",")]


def lecroy(*segments):
    return [
        "LECROYWR8254,4711,Waveform",
        f"Segments,{len(segments)},SegmentSize,{len(segments[0])}",
        "Segment,TrigTime,TimeSinceSegment1",
        *(f"#{k + 1},01-Feb-2025 10:00:00,{k / 100}    " for k in range(len(segments))),
        "Time,Ampl",
        *(row.replace("e-0", "e-00") for one in segments for row in rows(times(one), one)),
    ]


def siglent_short(first, second):
    return ["Source,CH1,CH2", "Second,Volt,Volt", *rows(times(first), first, second)]


def siglent_long(first, second):
    return [
        f"Record Length,Analog:{len(first)}",
        f"Sample Interval,CH1:{STEP:.13f}",
        "Vertical Units,CH1:V,,,",
        "Vertical Scale,CH1:0.02,,,",
        "Vertical Offset,CH1:0.00,,,",
        "Horizontal Units,us,,,",
        "Horizontal Scale,50.0,,,",
        "Model Number,SDS1104X-E,,,",
        "Serial Number,SDS0001,,,",
        "Software Version,6.1.37,,,",
        *siglent_short(first, second),
    ]


def qcodes_legacy(first, second):
    data, half = rows(first, np.arange(len(first)), second, separator="\t"), len(first) // 2
    header = ["# dac_set\tstep_set\tdmm", '# "Bias"\t"Step"\t"Reading"', f"# 2\t{half}"]
    return [*header, *data[:half], "", *data[half:]]


def qcodes_csv(first, second):
    return rows(first, second, separator="\t")


def brainspy(first, second):
    names = ", ".join([*(f"Input {number}" for number in range(7)), "Output 0"])
    return [f"# {names}", *rows(first, *[first * 0 + 0.1] * 6, second * 1e9, separator=" ")]


def lvm(first, second, segments=1):
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", "Separator\tTab"]
    lines += ["Decimal_Separator\t,", "X_Columns\tNo", "***End_of_Header***\t"]
    for part in np.array_split(np.arange(len(first)), segments):
        start = times(first)[part[0]]
        lines += [
            "\t",
            "Channels\t2\t\t",
            "Samples\t9999\t9999\t",
            "Y_Unit_Label\tVolts\tVolts\t",
            "X_Dimension\tTime\tTime\t",
            f"X0\t{start:.9E}\t{start:.9E}\t",
            f"Delta_X\t{STEP:E}\t{STEP:E}\t",
            "***End_of_Header***\t\t\t",
            "X_Value\tEntrée\tSortie\tComment",
            *("\t" + row for row in rows(first[part], second[part], separator="\t")),
        ]
    return [line.replace(".", ",") for line in lines]


LAYOUTS = {
    "plain": (plain, "table"),
    "pymeasure": (pymeasure, "pymeasure"),
    "keysight": (keysight, "keysight"),
    "tektronix_tds": (tektronix_tds, "tektronix-tds"),
    "tektronix_mdo": (tektronix_mdo, "tektronix"),
    "rigol_indexed": (rigol_indexed, "rigol"),
    "rigol_timed": (rigol_timed, "rigol"),
    "lecroy": (lambda first, _: lecroy(first), "lecroy"),
    "siglent_short": (siglent_short, "siglent"),
    "siglent_long": (siglent_long, "siglent"),
    "qcodes_legacy": (qcodes_legacy, "qcodes"),
    "qcodes_csv": (qcodes_csv, "headerless"),
    "brainspy": (brainspy, "brains-py"),
    "lvm": (lvm, "labview-lvm"),
    "lvm_segments": (lambda first, second: lvm(first, second, 3), "labview-lvm"),
}


def save(path, lines, encoding="utf-8", end="\n"):
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    return path
