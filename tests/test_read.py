"""A file as people save it gives the same record as the clean one, or says what is unclear."""

import bz2
import gzip
import json
import re
import shutil
import subprocess
import sys
import tracemalloc
import zipfile
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io

from bayessid_nb.foundations.conventions import DataError
from bayessid_nb.records import channels, reading, signals
from bayessid_nb.records.reading import read
from bayessid_nb.records.text import TextFile

N = 120
RNG = np.random.default_rng(0)
U = np.round(RNG.normal(0, 1, (N, 1)), 3)
Y = np.round(RNG.normal([1500, 0], [400, 1], (N, 2)), 3)
NAMES = ["t", "valve", "level", "flow"]
ROWS = [[f"{k / 2}", *map(str, row)] for k, row in enumerate(np.c_[U, Y].tolist())]
MOMENTS = [datetime(2024, 3, 4, 23, 59, 30) + timedelta(seconds=k / 2) for k in range(N)]
FRAME = pd.DataFrame(np.array(ROWS, dtype=float), columns=NAMES)
BY_NAME = {"inputs": ["valve"], "outputs": ["level", "flow"], "time": "t"}
BY_POSITION = {"inputs": [1], "outputs": [2, 3], "time": 0}


def text(rows=ROWS, header=NAMES, sep=",", end="\n"):
    return "".join(sep.join(row) + end for row in ([header] if header else []) + rows)


def respelt(spell):
    return [[row[0], *(spell(float(cell)) for cell in row[1:])] for row in ROWS]


def dated(form):
    return [[moment.strftime(form), *row[1:]] for moment, row in zip(MOMENTS, ROWS, strict=True)]


def inserted(line, at=50):
    return text(ROWS[:at]) + line + "\n" + text(ROWS[at:], None)


def with_cell(cell, row=50, column=2):
    rows = [list(row) for row in ROWS]
    rows[row][column] = cell
    return text(rows)


def swap_marks(content):
    return content.translate(str.maketrans(".,", ",."))


@pytest.fixture(params=["at once", "in blocks"])
def saved(tmp_path, monkeypatch, request):
    """Saves a file. Each test runs with files read as longer ones are: at once, and in blocks."""
    if request.param == "at once":
        monkeypatch.setattr("bayessid_nb.records.text.AT_ONCE", (0, 1e9))
    else:
        whole = TextFile.blocks

        def in_lines(self, skip=0, progress=None):
            lines = next(whole(self, skip))[0].splitlines(keepends=True)
            cuts = [*range(0, max(len(lines) - 23, 1), 23), None]
            return (("".join(lines[a:b]), b is None) for a, b in pairwise(cuts))

        monkeypatch.setattr(TextFile, "blocks", in_lines)

    def save(content, name="log.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def assert_clean(record, y=Y, u=U, dt=0.5):
    np.testing.assert_array_equal(record.y, y)
    np.testing.assert_array_equal(record.u, u)
    assert record.dt == dt


GERMAN = swap_marks(text(sep=";"))
ACCENTED = "Kühlkreis, 20 °C\n" + text()
NUMBERED = [[str(k + 1), *row] for k, row in enumerate(ROWS)]
LABVIEW = "LabVIEW Measurement\t\n" + "Samples\t120\t120\t120\t\n" * 3
FORMS = {
    "LabVIEW": LABVIEW + swap_marks(text(header=[*NAMES, "Comment"], sep="\t")),
    "units after a slash": text(header=["t / s", "valve / %", "level / m", "flow / l/s"]),
    "a clock with dashes": text(dated("%Y-%m-%d_%H-%M-%S.%f")),
    "a clock without colons": text(dated("%H%M%S.%f")),
    "newest first, through midnight": text(dated("%H:%M:%S.%f")[::-1]),
    "clean": text(),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "spaces": text(sep=" "),
    "aligned": text([[cell.rjust(12) for cell in row] for row in ROWS], sep=" "),
    "spaces and tabs": text(sep="  \t "),
    "space after comma": text(sep=", "),
    "gzip": gzip.compress(text().encode()),
    "bzip2, level 1": bz2.compress(text().encode(), 1),
    "a title in JSON": '{"rig": 2}\n' + text(),
    "decimal commas": GERMAN,
    "decimal commas, tabs": swap_marks(text(sep="\t")),
    "decimal commas, spaces": swap_marks(text(sep=" ")),
    "decimal commas, quoted": text([[f'"{swap_marks(cell)}"' for cell in row] for row in ROWS]),
    "thousands commas": text(respelt(lambda x: f'"{x:,}"')),
    "thousands points": swap_marks(text(respelt(lambda x: f"{x:,}"), sep=";")),
    "thousands spaces": text(respelt(lambda x: f"{x:,}".replace(",", "\u00a0"))),
    "Fortran": text(respelt(lambda x: f"{x:.8E}".replace("E", "D")), sep=" "),
    "typographic minus": text().replace("-", "−"),
    "BOM": text().encode("utf-8-sig"),
    "UTF-16": ACCENTED.encode("utf-16"),
    "UTF-16 without BOM": ACCENTED.encode("utf-16-le"),
    "Windows-1252": ACCENTED.encode("cp1252"),
    "CRLF": text(end="\r\n"),
    "CR": text(end="\r"),
    "CR CR LF": text(end="\r\r\n"),
    "no last newline": text().rstrip(),
    "zeros at the end": text() + "\0" * 40,
    "sep line": "sep=;\n" + GERMAN,
    "title rows": "Tank 3\nOperator: night shift, 12/03/2024\n\n" + text(),
    "padded title rows": "Tank 3;;;\nRate;2;;\n;;;\n" + GERMAN,
    "settings rows": "Gain,1,1,1\nOffset,0,0,0\nRange,10,10,10\nBits,16,16,16\n" + text(),
    "long preamble": "".join(f"Setting {k},{k}\n" for k in range(300)) + text(),
    "group names": "Clock,In,Out,\n" + text(),
    "units row": text([["s", "%", "m", "l/min"], *ROWS]),
    "units row with dashes": text([["", "-", "-", "1"], *ROWS]),
    "units in brackets, spaces": text([["[s]", "[%]", "[m]", "[-]"], *ROWS], sep=" "),
    "units in names": text(header=["t (s)", "valve [%]", "level [m]", "flow [l/s]"]),
    "units in names, spaces": text(header=["t (s)", "valve [%]", "level [m]", "flow"], sep=" "),
    "commented header": "# rig 2\n# " + text(sep=" "),
    "MATLAB comments": "% rig 2\n" + inserted("% paused, 3, 4, 5"),
    "blank line": inserted(""),
    "line of spaces": inserted("   "),
    "comment line": inserted("# 1,2,3,4"),
    "comment after a row": text().replace("\n0.5,", " # start, slowly\n0.5,"),
    "underlined names": text([["---"] * 4, *ROWS], sep=" "),
    "total without a label": text() + ",3.5,180000.5,2.5\n",
    "statistics below": text() + "\nStatistics\n,valve,level,flow\nmean,0.1,1500.5,0.1\n",
    "signed footer": text() + "Exported by Logger v2.1,,,\n",
    "stopwatch": text(dated("%M:%S.%f")),
    "remark": inserted("logger restarted"),
    "repeated header": inserted(",".join(NAMES)),
    "bare separators": inserted(",,,") + ",,,\n,,,\n",
    "trailing separators": text(end=",\n"),
    "trailing separators in rows": text([]) + text(header=None, end=",\n"),
    "trailing separator in header": text([], end=",\n") + text(header=None),
    "names with spaces": text(header=[" t", "valve ", " level ", "flow\u00a0"]),
    "names in capitals": text(header=[name.upper() for name in NAMES]),
    "text column": text([[*row, '"ok; 1, 2"'] for row in ROWS], [*NAMES, "state"]),
    "remark column": text([[*ROWS[0], "start"], *ROWS[1:]], [*NAMES, "remark"]),
    "footer": text() + "\nEnd of export\nRows,120\n",
    "total": text() + "Total,3.5,180000.5,2.5\nMean,0.1,1500.5,0.1\n",
    "last row cut short": text() + "60.0,0.1",
    "ISO dates": text(dated("%Y-%m-%dT%H:%M:%S.%f")),
    "dates with offset": text(dated("%Y-%m-%d %H:%M:%S.%f+01:00")),
    "day first": text(dated("%d/%m/%Y %H:%M:%S.%f")),
    "month first": text(dated("%m/%d/%Y %I:%M:%S.%f %p")),
    "dotted dates": text(dated("%d.%m.%Y %H:%M:%S,%f"), sep=";"),
    "month names": text(dated("%d-%b-%y %H:%M:%S.%f")),
    "clock only": text(dated("%H:%M:%S.%f")),
    "unordered rows": text(ROWS[::-1]),
    "swapped rows": text([*ROWS[:9], ROWS[10], ROWS[9], *ROWS[11:]]),
    "repeated rows": text(ROWS[:70] + ROWS[50:]),
}
SHIFTED_FORMS = {
    "index column": FRAME.to_csv(),
    "two index columns": FRAME.reset_index().to_csv(),
    "header one short": text(NUMBERED),
    "header one short, trailing separators": text(NUMBERED, end=",\n"),
    "numbers above the header": "1,2,3,4\n" * 6 + text(),
    "AM and PM between spaces": text(dated("%I:%M:%S.%f %p"), sep=" "),
    "R table": text([[f'"{row[0]}"', *row[1:]] for row in NUMBERED], sep=" "),
    "tag column": text([["tank 3", *row] for row in ROWS], ["tag", *NAMES]) + "Total,1,2,3,4\n",
    "day and clock apart": text(dated("%d/%m/%Y,%H:%M:%S.%f"), ["day", *NAMES]),
    "dates between spaces": text(dated("%Y-%m-%d %H:%M:%S.%f"), sep=" "),
    "columns reversed": text([row[::-1] for row in ROWS], NAMES[::-1]),
}


@pytest.mark.parametrize("form", FORMS | SHIFTED_FORMS)
def test_text_forms(saved, form):
    path = saved((FORMS | SHIFTED_FORMS)[form])
    record = read(path, **BY_NAME)
    assert_clean(record)
    assert (record.input_names, record.output_names) == (("valve",), ("level", "flow"))
    if form in FORMS:
        assert_clean(read(path, **BY_POSITION))


OUT_OF_ORDER = {"swapped rows", "newest first, through midnight"}
ONLY_TIME_CAN_TELL = {"repeated header", "bare separators", "repeated rows", "unordered rows"}


@pytest.mark.parametrize("form", sorted(set(FORMS) - ONLY_TIME_CAN_TELL - OUT_OF_ORDER))
def test_text_forms_without_time(saved, form):
    assert_clean(read(saved(FORMS[form]), [1], [2, 3], False), dt=1)


@pytest.mark.parametrize("top", ["", "Tank 3\n\n", "# rig 2\n", "0,1,2,3\n", "Samples,120\n"])
def test_no_header(saved, top):
    assert_clean(read(saved(top + text(header=None)), **BY_POSITION))


def test_names_that_are_numbers(saved):
    assert_clean(
        read(saved(text(header=["100", "101", "102", "103"])), "101", ["102", "103"], "100")
    )


def test_one_column(saved):
    for content in (text([row[2:3] for row in ROWS], ["y"]), text([r[2:3] for r in ROWS], None)):
        np.testing.assert_array_equal(read(saved(content), outputs=0).y, Y[:, :1])
    content = swap_marks(text([row[2:3] for row in ROWS], ["y"]))
    np.testing.assert_array_equal(read(saved(content), outputs="y").y, Y[:, :1])


def test_units(saved):
    assert read(saved(FORMS["units row"]), **BY_POSITION).output_units == ("m", "l/min")
    assert read(saved(FORMS["units in names"]), **BY_NAME).output_units == ("m", "l/s")


@pytest.mark.parametrize("row", [0, 50, N - 1])
@pytest.mark.parametrize("word", ["", "NaN", "NA", "n/a", "#N/A", "#DIV/0!", "null", "-", "?"])
def test_missing_values(saved, word, row):
    y = Y.copy()
    y[row, 0] = np.nan
    assert_clean(read(saved(with_cell(word, row)), **BY_NAME), y)


def test_codes_for_missing_values(saved):
    y = Y.copy()
    y[50, 1] = np.nan
    assert_clean(read(saved(with_cell("-9999", column=3)), **BY_NAME), y)
    assert read(saved(with_cell("-9999", column=3)), **BY_NAME, missing=[]).y[50, 1] == -9999
    for word, missing in (("Shutdown", "Shutdown"), ("-32768.0", [-32768])):
        assert_clean(read(saved(with_cell(word, column=3)), **BY_NAME, missing=missing), y)


def test_dropped_rows_are_gaps_and_jitter_is_tolerated(saved):
    frame = FRAME.assign(t=FRAME.t + RNG.uniform(-0.04, 0.04, N)).drop(index=[30, 31, 77])
    record = read(saved(frame.to_csv()), **BY_NAME)
    lost = np.isin(np.arange(N), [30, 31, 77])[:, None]
    assert_clean(record, np.where(lost, np.nan, Y), np.where(lost, np.nan, U))
    assert any("3 sample(s), in 2 gap(s)" in note for note in record.notes)


def test_runs_in_one_file_stay_apart(saved):
    again = [[first[0], *second[1:]] for first, second in zip(ROWS, ROWS[60:], strict=False)]
    record = read(saved(text(ROWS[:60]) + text(again)), **BY_NAME)
    assert np.isnan(record.y[60]).all()
    np.testing.assert_array_equal(record.y[~np.isnan(record.y[:, 0])], Y)


UNCLEAR_DAYS = text([[f"{k + 1:02}/01/2024", *row[1:]] for k, row in enumerate(ROWS[:12])])
UNCLEAR_MARK = text([[str(k), str(k % 2), f"1,{200 + k * k}", "7"] for k in range(20)], sep=";")
OCTAVE = "# name: x\n# type: matrix\n# rows: 120\n# columns: 4\n" + text(header=None, sep=" ")
REFUSED = {
    "day or month": (UNCLEAR_DAYS, "dayfirst=True"),
    "1,234": (UNCLEAR_MARK, "'1,200' in 'level' is 1200 or 1.2. Give decimal="),
    "word": (with_cell("about 3"), "'level' has 'about 3' on line 52"),
    "word in first row": (with_cell("approx 1.2", row=0), "on line 2"),
    "infinity": (with_cell("inf"), "line 52, which is infinite"),
    "mixed marks": (with_cell('"1,5"'), "'1,5' on line 52"),
    "bad time": (with_cell("noon", column=0), "'noon' on line 52"),
    "short row": (inserted("25.0,0.5,1.5"), "Line 52 has 3 fields"),
    "long row": (with_cell("1,5"), "Line 52 has 5 fields"),
    "long first row": (with_cell("1,5,7", row=0), "Line 2 has 6 fields"),
    "open quote": (with_cell('"1.5'), "quote opens on line 52"),
    "commas for both": (text().replace(".", ","), "both delimiter and decimal mark"),
    "unknown name": (text(header=["t", "valve", "levl", "flow"]), "Did you mean 'levl'"),
    "no names": (text(header=None), "give positions from 0 to 3"),
    "same name twice": (text(header=["t", "valve", "level", "level"]), "Columns 2 and 3"),
    "empty column": (text([[*row[:3], ""] for row in ROWS]), "'flow' has no values"),
    "header only": (text([]), "no rows of numbers"),
    "empty": ("", "empty"),
    "picture": (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not a table"),
    "old Excel": (b"\xd0\xcf\x11\xe0" + bytes(600), "Save it as plain XLSX"),
    "MAT 7.3": (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + bytes(500), "'-v7'"),
    "UFF": ("    -1\n    58\nNONE\n" + text(header=None, sep="  ") + "    -1\n", "cannot be read"),
    "TDMS": (b"TDSm\x0e" + text().encode(), "format is TDMS"),
    "MDF": (b"MDF     4.10    " + text().encode(), "format is MDF"),
    "HDF5": (b"\x89HDF\r\n\x1a\n" + bytes(99), "format is HDF5"),
    "Octave": (OCTAVE + OCTAVE, "save('-v7', 'log.mat')"),
    "XML": ('<?xml version="1.0"?>\n' + text(), "format is XML"),
    "several words": (
        text([[*r[:2], "ERR" if k in (7, 9, 11) else r[2], r[3]] for k, r in enumerate(ROWS)]),
        "See also lines 11, 13",
    ),
    "a few bad dates": (
        text(dated("%Y-%m-%d %H:%M:%S.%f")[:9]).replace("2024-03-04 23:59:32.", "x"),
        "on line 6, which is not a date",
    ),
    "gzip cut short": (gzip.compress(text().encode())[:-20], "cut short"),
    "coarse stamps": (FRAME.assign(t=FRAME.t // 2).to_csv(), "coarser than the sampling"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(saved, case):
    content, message = REFUSED[case]
    with pytest.raises(DataError, match=r"log\.csv: (?s:.*)" + re.escape(message)):
        read(saved(content), **BY_NAME)


def test_options_settle_what_is_unclear(saved):
    assert read(saved(UNCLEAR_DAYS), **BY_NAME, dayfirst=True).dt == 86400
    assert read(saved(UNCLEAR_MARK), **BY_NAME, decimal=",").y[0, 0] == 1.2
    assert read(saved(UNCLEAR_MARK), **BY_NAME, decimal=".").y[0, 0] == 1200
    assert_clean(read(saved(text(sep="~")), **BY_NAME, delimiter="~"))
    russian = saved(text(header=["t", "клапан", "level", "flow"]).encode("cp1251"))
    assert_clean(read(russian, ["клапан"], [2, 3], "t", encoding="cp1251"))


def test_bad_requests(saved, tmp_path):
    path = saved(text())
    for request, message in [
        ({}, "which columns are the outputs. The columns are 0 't', 1 'valve'"),
        ({"inputs": "flow", "outputs": 3}, "given twice"),
        ({"outputs": 4}, "no column 4"),
        ({"outputs": 1.5}, "by name or by position"),
        ({"outputs": 1, "decimal": ";"}, "decimal must be"),
    ]:
        with pytest.raises(DataError, match=message):
            read(path, **request)
    for absent, message in ((tmp_path / "absent.csv", "No such file"), (tmp_path, "folder")):
        with pytest.raises(DataError, match=message):
            read(absent, outputs=0)
    assert any("like a time or an index" in note for note in read(path, 0, 1).notes)


def test_messy_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 3])
    sheet = book.create_sheet("Log")
    for row in (["Tank 3"], [], ["T", "Valve", "Level ", "Flow"], [None, "%", "m", "l/s"]):
        sheet.append([None, *row])
    for moment, u, (level, flow) in zip(MOMENTS, U[:, 0], Y, strict=True):
        sheet.append([None, moment, u, level, str(flow).replace(".", ",")])
    sheet.append([None, "Total", 1.5, 2.5, 3.5])
    book.save(path := tmp_path / "log.xlsx")
    assert_clean(read(path, **BY_NAME))
    assert_clean(read(path, **BY_POSITION, sheet="log"))


def test_arrays_by_name_and_position(tmp_path):
    scipy.io.savemat(tmp_path / "struct.mat", {"log": {"u": U, "y": Y.T, "Ts": 0.5}})
    scipy.io.savemat(tmp_path / "old.mat", {"u": U, "y": Y, "dt": 0.5}, format="4")
    np.savez_compressed(tmp_path / "log.npz", u=U, y=Y, dt=0.5, who=np.array([{}], dtype=object))
    for name in ("struct.mat", "old.mat", "log.npz"):
        assert_clean(read(tmp_path / name, "u", "y"))
    scipy.io.savemat(tmp_path / "matrix.mat", {"data": FRAME.to_numpy()})
    np.save(tmp_path / "matrix.npy", FRAME.to_numpy())
    for name in ("matrix.mat", "matrix.npy"):
        assert_clean(read(tmp_path / name, **BY_POSITION))


def test_parquet(tmp_path, monkeypatch):
    index = pd.DatetimeIndex(MOMENTS, name="t", tz="Europe/Lisbon")
    FRAME.drop(columns="t").set_index(index).to_parquet(path := tmp_path / "log.parquet")
    assert_clean(read(path, **BY_NAME))
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(ImportError, match="pip install pyarrow"):
        read(path, **BY_NAME)


def test_limits(saved, monkeypatch):
    with pytest.raises(DataError, match="A line has over"):
        read(saved("1," * 2**20), outputs=0)
    monkeypatch.setattr(channels, "MOST_SAMPLES", 100)
    with pytest.raises(DataError, match="more than 100 rows"):
        read(saved(text()), **BY_NAME)
    with open(path := saved(text()), "ab") as file:
        monkeypatch.setitem(reading.LARGEST_FILE, "text", file.tell() - 1)
    with pytest.raises(DataError, match="the limit for text files"):
        read(path, **BY_NAME)


@pytest.mark.parametrize("form", ["decimal commas", "day first", "total", "repeated rows"])
def test_small_chunks_on_disk_give_the_same_record(saved, monkeypatch, form):
    monkeypatch.setattr(signals, "IN_MEMORY_BYTES", 500)
    record = read(saved(FORMS[form]), **BY_NAME)
    assert_clean(record)
    bases = [record.y, record.y.base, getattr(record.y.base, "base", None)]
    assert any(isinstance(base, np.memmap) for base in bases)


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(signals, "IN_MEMORY_BYTES", 2**16)
    monkeypatch.setattr("bayessid_nb.records.text.BLOCK", 2**15)

    def peak(copies):
        (path := tmp_path / "log.csv").write_text(text(ROWS * copies))
        tracemalloc.start()
        record = read(path, [1], [2, 3], False)
        _, size = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert len(record.y) == N * copies
        return size

    assert peak(400) - peak(100) < 0.3 * 300 * (U.nbytes + Y.nbytes)


@pytest.mark.parametrize("summary", [np.sum, np.mean])
def test_a_total_without_a_label_is_no_sample(saved, summary):
    total = [f"{value:.4f}" for value in summary(np.c_[U, Y], axis=0)]
    path = saved(text([row[1:] for row in ROWS] + [total], NAMES[1:]))
    record = read(path, inputs="valve", outputs=["level", "flow"])
    assert_clean(record, dt=1)
    assert "Skipped the last row" in record.notes[-1]


def test_milliseconds_since_1970_are_pointed_out(saved):
    rows = [[str(1_700_000_000_000 + 500 * k), *row[1:]] for k, row in enumerate(ROWS)]
    record = read(saved(text(rows)), **BY_NAME)
    assert record.dt == 500 and "dt=0.5" in record.notes[0] and record.time_unit == "ms"


PLAIN = ["clean", "CRLF", "tabs", "aligned", "decimal commas", "UTF-16", "ISO dates", "day first"]


@pytest.mark.parametrize("form", [*PLAIN, "text column", "tag column", "day and clock apart"])
def test_no_row_of_a_plain_body_is_read_twice(tmp_path, monkeypatch, form):
    content = (FORMS | SHIFTED_FORMS)[form]
    content = content if isinstance(content, bytes) else content.split("Total")[0].encode()
    (path := tmp_path / "log.csv").write_bytes(content)
    monkeypatch.setattr("bayessid_nb.records.text.sift", None)
    assert_clean(read(path, **BY_NAME))


def test_a_long_file_keeps_every_bit_and_names_its_bad_line(tmp_path, monkeypatch):
    monkeypatch.setattr("bayessid_nb.records.text.BLOCK", 2**18)
    values = RNG.standard_normal((20_000, 2)) * 10.0 ** RNG.integers(-20, 20, (20_000, 2))
    values[RNG.random(20_000) < 0.05, 1] = np.nan
    lines = pd.DataFrame(values, columns=["u", "y"]).to_csv().splitlines()
    lines.insert(9000, "pump restarted")
    (path := tmp_path / "log.csv").write_text("\n".join([*lines, "End of log"]))
    record = read(path, "u", "y", 0)
    assert_clean(record, values[:, 1:], values[:, :1], dt=1)
    assert "line 9001" in record.notes[0] and "line 20003" in record.notes[1]
    lines[17_000] = "16998,0.5"
    path.write_text("\n".join(lines))
    with pytest.raises(DataError, match="Line 17001 has 2 fields"):
        read(path, "u", "y", 0)


def test_a_cell_of_several_lines_is_not_cut_between_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("bayessid_nb.records.text.BLOCK", 1333)
    rows = [[row[0], '"pump\nrestarted"', *row[1:]] for row in ROWS]
    (path := tmp_path / "log.csv").write_text(text(rows, ["t", "remark", *NAMES[1:]]))
    assert_clean(read(path, **BY_NAME, delimiter=","))


def test_columns_as_on_the_command_line(saved):
    for outputs in ("2-3", "2,3", "level, flow", ["2-2", "flow"]):
        assert_clean(read(saved(text()), "1", outputs, "t"))
    assert read(saved(text(header=["t", "1-2", "a", "b"])), outputs="1-2").y.shape == (N, 1)
    with pytest.raises(DataError, match="has 4 columns and no names: give positions from 0 to 3"):
        read(saved(text(header=None, sep="\t", end="\t\n")), outputs=7)


def test_unreadable_rows_at_the_top_are_named(saved):
    record = read(saved(text([["wait"] * 4, ["0.0", "ERR", "ERR", "ERR"], *ROWS])), **BY_NAME)
    assert_clean(record)
    assert "lines 2, 3" in record.notes[0]


def test_one_matrix_in_octaves_text_format(saved):
    assert_clean(read(saved("# Created by Octave\n" + OCTAVE + "\n\n"), **BY_POSITION))


JSON = {
    "records": FRAME.to_json(orient="records"),
    "indented": FRAME.to_json(orient="records", indent=2),
    "lines": FRAME.to_json(orient="records", lines=True),
    "columns": FRAME.to_json(),
    "split": FRAME.to_json(orient="split"),
    "with a schema": FRAME.to_json(orient="table"),
    "lists": json.dumps(FRAME.to_dict("list") | {"rig": 2}, indent=1),
    "wrapped lists": json.dumps({"data": FRAME.to_dict("list"), "tags": ["a"], "log": [{"a": 1}]}),
    "wrapped twice": json.dumps({"result": {"rows": FRAME.to_dict("records")}}),
    "wrapped and split": json.dumps({"result": FRAME.to_dict("split")}),
    "rows": json.dumps([NAMES, *FRAME.to_numpy().tolist()]),
    "nested": json.dumps(
        {"log": [{"t": row.pop("t"), "tank": row} for row in FRAME.to_dict("records")]}
    ),
    "dates": FRAME.assign(t=MOMENTS).to_json(orient="records", date_format="iso"),
    "one long line": FRAME.assign(remark="x" * 10_000).to_json(orient="records"),
}


@pytest.mark.parametrize("form", JSON)
def test_json(saved, form):
    assert_clean(read(saved(JSON[form]), **BY_NAME))


def test_json_that_is_not_one_table(saved):
    with pytest.raises(DataError, match="differ in length"):
        read(saved(json.dumps(FRAME.to_dict("list") | {"flow": [0.5] * (N - 1)})), **BY_NAME)
    runs = {"first": FRAME[9:].to_dict("records"), "second": FRAME.to_dict("records")}
    assert "Read 'second'" in read(saved(json.dumps(runs)), **BY_NAME).notes[0]


def test_each_struct_keeps_its_own_sample_time(tmp_path):
    runs = {name: {"u": U, "y": Y, "Ts": dt} for name, dt in (("slow", 2.0), ("fast", 0.5))}
    scipy.io.savemat(path := tmp_path / "log.mat", runs | {"bare": {"y": Y}})
    assert [read(path, outputs=f"{name}.y").dt for name in ("slow", "fast", "bare")] == [2, 0.5, 1]
    with pytest.raises(DataError, match=r"'slow\.Ts' gives .* 2 and 'fast\.Ts' gives"):
        read(path, "slow.u", "fast.y")
    scipy.io.savemat(path, {"u": U, "y": Y, "settings": {"Ts": 0.5, "gains": [1, 2]}})
    assert_clean(read(path, "u", "y"))


def test_an_iddata_saved_by_octave(tmp_path):
    script = "pkg load control; load in.mat; data = iddata(y, u, 0.5); save -v7 log.mat data"
    scipy.io.savemat(tmp_path / "in.mat", {"u": U, "y": Y})
    if not (octave := shutil.which("octave-cli")):
        pytest.skip("Octave is not on PATH")
    subprocess.run([octave, "-q", "--eval", script], cwd=tmp_path, stdin=subprocess.DEVNULL)
    assert_clean(read(tmp_path / "log.mat", "u", "y"))


@pytest.mark.parametrize(("freq", "dt"), [("10min", 600), ("D", 86400), ("W", 604800)])
def test_periods_in_parquet(tmp_path, freq, dt):
    index = pd.period_range("2024-03-04", periods=N, freq=freq, name="t")
    FRAME.drop(columns="t").set_index(index).to_parquet(path := tmp_path / "log.parquet")
    assert_clean(read(path, **BY_NAME), dt=dt)
    script = f"import bayessid_nb as bs; assert bs.read({str(path)!r}, None, 0, 't').dt == {dt}"
    subprocess.run([sys.executable, "-c", script], check=True)


def workbook(path, times=FRAME.t, form="General", level=Y[:, 0], book=None):
    book = book or openpyxl.Workbook()
    sheet = book.create_sheet("Log")
    for row in [NAMES, *zip(times, U[:, 0], level, Y[:, 1], strict=True)]:
        sheet.append(row)
    for cell in sheet["A"]:
        cell.number_format = form
    book.save(path := path / "log.xlsx")
    return path


@pytest.mark.parametrize("rows", [[60], range(N)])
def test_a_formula_without_a_value_is_named(tmp_path, rows):
    path = workbook(tmp_path, level=["=1+1" if k in rows else Y[k, 0] for k in range(N)])
    with pytest.raises(DataError, match=f"row {rows[0] + 2}, which is a formula with no saved"):
        read(path, **BY_NAME)
    assert_clean(read(path, "valve", "flow", "t"), Y[:, 1:])
    # As a spreadsheet program saves it: with a value, which may be empty text.
    for saved_as, value in [("><f>1+1</f><v>2</v>", 2), (' t="str"><f>1+1</f><v></v>', np.nan)]:
        with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(
                    name, re.sub(r"><f>1\+1</f><v ?(/|></v)>", saved_as, old.read(name).decode())
                )
        if len(rows) == 1:
            np.testing.assert_equal(read(tmp_path / "new.xlsx", **BY_NAME).y[60, 0], value)


@pytest.mark.parametrize(
    ("first", "dt", "form"),
    [
        (45355.9999, 1 / 1024, "yyyy-mm-dd hh:mm:ss.000"),
        (0.4, 0.0011, "hh:mm:ss.000"),
        (0, 1800, "[h]:mm:ss"),
        (0, 1800, "h:mm:ss"),
        (0, 86400, "d hh:mm"),
    ],
)
def test_times_in_a_sheet(tmp_path, first, dt, form):
    record = read(workbook(tmp_path, first + dt * np.arange(N) / 86400, form), **BY_NAME)
    assert_clean(record, dt=pytest.approx(dt, rel=1e-4))


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    for row in [NAMES, *(2 * FRAME).to_numpy().tolist()]:
        book.active.append(row)
    book.active.sheet_state, book.active = "hidden", 1
    record = read(path := workbook(tmp_path, book=book), **BY_NAME)
    assert_clean(record)
    assert "'Sheet' (hidden)" in record.notes[0]
    assert_clean(read(path, **BY_NAME, sheet="Sheet"), 2 * Y, 2 * U, dt=1)


def test_channels_at_different_rates(saved):
    slow = FRAME.assign(valve=FRAME.valve[::10], flow=FRAME.flow[::20])
    record = read(saved(slow.to_csv(index=False)), **BY_NAME)
    assert_clean(record, slow[["level", "flow"]], U[::10].repeat(10, axis=0))
    assert "'valve' has a value about every 10 rows: held" in record.notes[0]
    assert "'flow' has a value about every 20 rows: took the rest as missing" in record.notes[1]
