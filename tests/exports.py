"""The same synthetic readings in the layouts of several instruments, as rows of cells."""

import datetime

import numpy as np

MINUTES = 100 * np.arange(18)  # beyond 24 hours
WELLS = ["A1", "A2", "B1"]
_rng = np.random.default_rng(0)
OD, GFP = _rng.uniform(0.1, 1.5, (3, 18)).round(3), _rng.integers(100, 900, (3, 18))
TEMPERATURE = _rng.normal(30, 0.1, 18).round(1)
SETTINGS = [["Software Version", "3.11.19"], ["Date", "10/26/2024"], ["Time", "5:47:49 PM"], []]
SETTINGS += [[f"Setting {i}", "QUANT", 1.5 * i, "of the protocol"] for i in range(40)] + [[]]
MAP = [
    ["Layout"],
    ["", *range(1, 13)],
    *([row, *(f"S{i}" for i in range(12))] for row in "ABCDEFGH"),
    [],
]
SUMMARY = [
    ["Results"],
    ["", *range(1, 13)],
    *([row, *OD[0, :12], "Max V"] for row in "ABCDEFGHIJKL"),
]


def clock(minutes):
    return f"{minutes // 60}:{minutes % 60:02}:00"


def gen5(reads=(OD,), stamp=clock, indent=0):
    rows = SETTINGS + MAP
    for title, read in zip(["OD:600", "GFP:485,528"], reads, strict=False):
        table = [["Time", f"T\u00b0 {title}", *WELLS, "B2"]]
        table += [
            [stamp(m), c, *values]
            for m, c, values in zip(MINUTES.tolist(), TEMPERATURE, read.T, strict=True)
        ]
        table += [[stamp(0)]] * 3  # reads that were planned and never made
        rows += [[title], [], *([""] * indent + row for row in table), []]
    return rows + SUMMARY


def tecan_across(reads=(OD,)):
    rows = list(SETTINGS)
    for title, read in zip(["OD600", "GFP"], reads, strict=False):
        rows += [
            [title],
            ["Cycle Nr.", *range(1, 19)],
            ["Time [s]", *(60.0 * MINUTES)],
            ["Temp. [\u00b0C]", *TEMPERATURE],
        ]
        rows += [
            ["A0"],
            ["A3"],
            ["A4"],
            *([well, *values] for well, values in zip(WELLS, read, strict=True)),
            ["H12"],
            [],
        ]
    return [*rows, ["End Time", "", "27/02/2020 17:28"]]


def tecan_down():
    rows = [
        [i + 1, 60.0 * m, c, *v]
        for i, (m, c, v) in enumerate(zip(MINUTES, TEMPERATURE, OD.T, strict=True))
    ]
    return [
        *SETTINGS,
        ["Cycle Nr.", "Time [s]", "Temp. [\u00b0C]", *WELLS],
        *rows,
        [],
        ["End Time:", "10:12:01"],
    ]


def magellan():
    rows = [
        [f"{60 * m}s", f"{c} \u00b0C", *v]
        for m, c, v in zip(MINUTES, TEMPERATURE, OD.T, strict=True)
    ]
    return [
        ["", "", *WELLS],
        *rows,
        ["Date of measurement: 2024-10-26/Time of measurement: 10:00:00"],
        ["Range: A1:B1"],
    ]


def magellan_across():
    top = [["", *(f"{60 * m}s" for m in MINUTES)], ["", *(f"{c} \u00b0C" for c in TEMPERATURE)]]
    return [
        *top,
        *([well, *values] for well, values in zip(WELLS, OD, strict=True)),
        ["Date of measurement: today"],
    ]


def words(minutes):
    return f"{minutes // 60} h " + f"{minutes % 60} min" * bool(minutes % 60)


def bmg(reads=(OD,)):
    titles = [f"Raw Data ({name})" for name in ["600", "485"][: len(reads)] for _ in MINUTES]
    top = [
        ["Well Row", "Well Col", "Content", *titles],
        ["", "", "Time", *map(words, MINUTES.tolist() * len(reads))],
    ]
    body = [[w[0], w[1], f"Sample X{i + 1}", *np.hstack(reads)[i]] for i, w in enumerate(WELLS)]
    return [["User: USER", "Test run no.: 1735"], ["Absorbance"], [], *top, *body]


def bmg_down():
    top = [
        ["Well", "", "A01", "A02", "B01"],
        ["Content", "Time", "Sample X1", "Sample X2", "Sample X3"],
    ]
    return [
        *SETTINGS,
        *top,
        *(["Raw Data (600)", words(m), *v] for m, v in zip(MINUTES.tolist(), OD.T, strict=True)),
    ]


def bmg_down_apart():
    top = [["Well Row", "", "A", "A", "B"], ["Well Col", "", 1, 2, 1]]
    return top + bmg_down()[len(SETTINGS) + 1 :]


def gamry():
    def curve(name, columns, units, values):
        rows = [
            ["", i, 60.0 * m, *v, "..........."]
            for i, (m, v) in enumerate(zip(MINUTES, values, strict=True))
        ]
        return [
            [name, "TABLE", 18],
            ["", "Pt", "T", *columns, "Over"],
            ["", "#", "s", *units, "bits"],
            *rows,
        ]

    first = curve("OCVCURVE", ["Vf"], ["V"], GFP.T[:, :1])
    return [
        ["EXPLAIN"],
        *SETTINGS,
        *first,
        ["EOC", "QUANT", 0.2, "Open Circuit (V)"],
        *curve("CURVE", ["Vf", "A2"], ["V", "A"], OD.T[:, :2]),
    ]


def biologic():
    settings = [[f"Ei (V)              0.{i:03}               1.000"] for i in range(60)]
    names = ["mode", "ox/red", "error", "control changes", "time/s", "control/V", "A2/mA", ""]
    rows = [
        [2, 1, 0, 1, f"{60.0 * m:.15E}", "8.0000000E-001", f"{v:.7E}"]
        for m, v in zip(MINUTES, OD[1], strict=True)
    ]
    return [["EC-Lab ASCII FILE"], ["Nb header lines : 65"], [], *settings, [], names, *rows]


def stacked(reads=(OD,)):
    """Reads under one another, with nothing between them."""
    return [["Time [s]", "Temp.", *WELLS]] + [
        [60 * m, c, *v]
        for read in reads
        for m, c, v in zip(MINUTES, TEMPERATURE, read.T, strict=True)
    ]


def block_per_well(reads=(OD,), lag=0):
    """Each well is read at two places, and `lag` seconds after the one before."""
    rows = list(SETTINGS)
    for read in reads:
        for i, (well, mean) in enumerate(zip(WELLS, read, strict=True)):
            rows += [
                ["Cycles / Well"],
                [well, *range(1, 19)],
                ["Time [s]", *(60 * MINUTES + lag * (i - 1))],
                ["Temp. [\u00b0C]", *TEMPERATURE],
                ["Mean", *mean],
                ["StDev", *(mean / 8).round(4)],
                ["0;1", *(mean * 1.1).round(4)],
                ["1;0", *(mean * 0.9).round(4)],
                [],
            ]
    return rows


def block_per_well_down(reads=(OD,), lag=0):
    rows = []
    for read in reads:
        for i, (well, values) in enumerate(zip(WELLS, read, strict=True)):
            rows += [[f"Well {well}"], ["Time (s)", "Absorbance"]]
            rows += [*map(list, zip(60 * MINUTES + lag * (i - 1), values, strict=True)), []]
    return rows


def times_below(lag=0, titled=False):
    times = 60 * MINUTES[:, None] + lag * np.arange(-1, 2)
    names = [["Times [s]"], ["Reading", *WELLS]] if titled else [["Reading", *["Times [s]"] * 3]]
    return [
        ["Reading", *WELLS],
        *([i, *v] for i, v in enumerate(OD.T)),
        [],
        *names,
        *([i, *t] for i, t in enumerate(times)),
    ]


def times_below_a_title(lag=0):
    return times_below(lag, titled=True)


def wells_in_brackets():
    names = [f"Enzyme B{i + 1} ({well[0]}0{well[1]})" for i, well in enumerate(WELLS)]
    rows = [[i + 1, 60 * m, *v] for i, (m, v) in enumerate(zip(MINUTES, OD.T, strict=True))]
    return [["Reading", "avg. time [s]", *names], *rows]


def _plate(a1, a2, b1):
    """With an empty row C, and a copy of B1 in D2."""
    return [[a1, a2], [b1, ""], ["", ""], ["", b1]]


def softmax(reads=(OD,)):
    """A plate for each time. Reads stand side by side, and a plate of results follows."""
    rows = [["##BLOCKS= 1"], ["Plate:", "Plate1", "PlateFormat", "Kinetic"]]
    rows += [["Time(hh:mm:ss)", "Temperature", *[1, 2, ""] * len(reads)]]
    for k, m in enumerate(MINUTES.tolist()):
        for i, parts in enumerate(zip(*(_plate(*read[:, k]) for read in reads), strict=True)):
            lead = ["", ""] if i else [clock(m) if m else "0:00", TEMPERATURE[k]]
            rows.append([*lead, *(cell for part in parts for cell in [*part, ""])])
        rows.append([])
    return [*rows, ["", "", 1, 2], *(["", "", *row] for row in _plate(7, 8, 9)), ["~End"]]


def lettered(corner, readings):
    plate = zip("ABCD", _plate(*readings), strict=True)
    return [[corner, 1, 2], *([letter, *row] for letter, row in plate), []]


def tecan_plates(reads=(OD,)):
    rows = list(SETTINGS)
    for title, read in zip(["OD600", "GFP"], reads, strict=False):
        rows.append([f"Label: {title}"])
        for k, m in enumerate(MINUTES):
            rows += [
                ["Cycle Nr.", k + 1],
                ["Time [s]", 60 * m],
                ["Temp. [\u00b0C]", TEMPERATURE[k]],
            ]
            rows += lettered("<>", read[:, k])
    return [*rows, ["End Time:", "10:12:01"]]


def bmg_plates(reads=(OD,)):
    """The reads take turns."""
    rows = SETTINGS + MAP
    for k, m in enumerate(MINUTES.tolist()):
        rows += [[f"Cycle {k + 1} ({words(m).strip()})"]]
        for title, read in zip(["600", "485"], reads, strict=False):
            rows += [[f"Raw Data ({title})"], *lettered("", read[:, k])]
    return rows + SUMMARY


def as_excel_holds_it(minutes):
    """A duration in a cell whose format is for times of day."""
    moment = datetime.datetime(1899, 12, 31) + datetime.timedelta(minutes=minutes)
    return moment.time() if minutes < 1440 else moment
