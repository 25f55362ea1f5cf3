"""The same three hours, saved in many ways."""

import io
import random
import weakref
import zipfile
from datetime import datetime, time, timedelta

import openpyxl
import pytest

from commonwatt.errors import InputError
from commonwatt.protocol.calendar import Calendar
from commonwatt.series import Reader, Source, datafile, downloads, reader
from commonwatt.series.formats import sheet as limits
from commonwatt.series.formats.delimited import read_delimited

HEAD = "Time,Energy (kWh)\n"
ROWS = "2024-06-13 00:00,1.5\n2024-06-13 01:00,0.25\n2024-06-13 02:00,3\n"
PLAIN = HEAD + ROWS
VALUES = [1.5, 0.25, 3]


def column(*cells, delimiter=","):
    return "".join(f'2024-06-13 0{hour}:00{delimiter}"{cell}"\n' for hour, cell in enumerate(cells))


def workbook(**sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        ("Zähler Süd\n" + PLAIN).encode("cp1252"),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", ",,,\n,,,\n")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        PLAIN.replace(",", ";").replace(".", ","),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "My meter; June, 2024\nFrom,2024-06-13\nCapacity,4.2\n\n" + PLAIN,
        "# made by a logger\n# " + HEAD + "# restarted\n" + ROWS,
        "Time,Energy\n,kWh\n" + ROWS,
        "Time,Energy\n[yyyy-MM-dd HH:mm],[kWh]\n" + ROWS,
        PLAIN + "Total,4.75\n\nExported,2024-06-20 10:00\n(c) A retailer",
        HEAD + "Total,4.75\n" + ROWS,
        PLAIN.replace("2024-06-13 02", HEAD + "2024-06-13 02"),
        PLAIN + PLAIN,
        ROWS,
        "A title\n" + ROWS,
        "kWh\n1.5\n0.25\n3\n",
        "kWh\n1,5\n0,25\n3\n",
        "1.5\n0.25\n3",
        ",0\n0,1.5\n1,0.25\n2,3\n",
        ",Energy\n0,1.5\n1,0.25\n2,3\n",
    ],
)
def test_dialects_give_the_same_values(read, content):
    assert read(content).values.tolist() == VALUES


@pytest.mark.parametrize("name", ["Energy (kWh)", "energy(KWH)", " ENERGY ", "energy_kwh", 2, "2"])
def test_a_column_is_found_regardless_of_case_and_spacing_or_by_number(read, name):
    content = "Time,Energy (kWh),Other\n" + ROWS.replace("\n", ",9\n")
    assert read(content, column=name).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("name", "page"), [("Zużycie", "cp1250"), ("Выработка", "cp1251"), ("発電量", "cp932")]
)
def test_the_code_page_is_the_one_that_spells_the_column(read, name, page):
    content = f"Time,{name}\n{ROWS}".encode(page)
    assert read(content, column=name).values.tolist() == VALUES
    assert name in read(content, encoding=page).description


@pytest.mark.parametrize(
    ("cells", "delimiter", "values"),
    [
        (("1,234.5", "2", "3"), ",", [1234.5, 2, 3]),
        (("1.234,5", "2", "3"), ";", [1234.5, 2, 3]),
        (("1\u00a0234,5", "2", "3"), ";", [1234.5, 2, 3]),
        (("1'234.5", "2", "3"), ";", [1234.5, 2, 3]),
        (("1,234", "987", "0"), ",", [1234, 987, 0]),
        (("1.234", "987", "0"), ";", [1234, 987, 0]),
        (("1,234", "0,987", "0"), ",", [1.234, 0.987, 0]),
        (("1.234", "2.345", "0"), ",", [1.234, 2.345, 0]),
        (("\u22121.5", "(2)", "1.5E-1"), ",", [-1.5, -2, 0.15]),
    ],
)
def test_decimal_and_thousands_marks(read, cells, delimiter, values):
    assert read(column(*cells, delimiter=delimiter), "number").values.tolist() == values


def test_a_mark_that_could_be_either_needs_the_key(read):
    content = column("1.234", "2.345", "0", delimiter=";")
    with pytest.raises(InputError, match=r'line 1, column 2: "1.234".*decimal = "\."'):
        read(content)
    assert read(content, decimal=",").values.tolist() == [1234, 2345, 0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("0.25", "oops"), 'line 3, column "Energy .kWh.": "oops" is not a number'),
        (PLAIN.replace("0.25", "0,25"), "line 3: has 3 cells under 2 headings"),
        (PLAIN.replace("0.25", '"0,25"'), "line 3.*does not fit the decimal mark"),
        (PLAIN.replace("0.25", '"0.25'), "line 3: a quotation mark"),
        (PLAIN.replace("0.25", "1e999"), "line 3.*too large"),
        (PLAIN.replace("06-13 00", "06-13 0x"), "line 2.*not a date"),
        (PLAIN.replace("06-13 02", "06-33 02"), "line 4.*not a date"),
        ("kWh\n#DIV/0!\n1\n2\n3\n", "line 2.*not a number"),
        ("kWh\n\n1\n2\n3\n", "line 2 has no value"),
        ("kWh\n1\n\n2\n3\n", "line 3 has no value"),
        ("Time,A,B\n" + ROWS.replace("\n", ",9\n"), 'several columns hold numbers: "A", "B"; set `column`'),
        (HEAD, "no rows of numbers"),
        ("", "is empty"),
        ("<!DOCTYPE html><p>Please log in", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "password-protected, a damaged workbook"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_bad_files_are_refused_with_the_place_and_cause(read, content, message):
    with pytest.raises(InputError, match=rf"^data0\.csv: .*{message}"):
        read(content)


def test_an_unknown_column_gets_the_nearest_name(read):
    with pytest.raises(InputError, match=r'did you mean "Energy \(kWh\)"'):
        read(PLAIN, column="Enrgy (kWh)")


def test_a_workbook_is_read_from_its_one_sheet_of_data(read):
    drifted = [datetime(2024, 6, 13, hour) - timedelta(milliseconds=3 * hour) for hour in range(3)]
    rows = [
        ["Report"],
        [],
        [None, "Time", "Wh"],
        *([None, t, v] for t, v in zip(drifted, (1500, 250, 3000), strict=True)),
    ]
    series = read(workbook(Cover=[["Site", "Home"], ["Size", 4]], Data=rows))
    assert series.values.tolist() == VALUES
    assert 'sheet "Data"' in series.description


def test_several_sheets_of_data_need_the_key(read):
    def sheet(factor):
        return [
            ["Date", "Time", "kWh"],
            *([datetime(2024, 6, 13), time(h), factor * 1.125] for h in range(3)),
        ]

    content = workbook(East=sheet(1), West=sheet(2))
    with pytest.raises(InputError, match='"East", "West"; set `sheet`'):
        read(content)
    assert read(content, sheet="west").values.tolist() == read(content, sheet=2).values.tolist() == [2.25] * 3


def test_a_workbook_that_unpacks_past_the_limit_is_refused_unopened(read, monkeypatch):
    data = io.BytesIO(workbook(Data=[[1], [2], [3]]))
    monkeypatch.setattr(downloads, "MAX_UNPACKED_BYTES", 1_000_000)
    assert read(data.getvalue()).values.tolist() == [1, 2, 3]
    with zipfile.ZipFile(data, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 1_000_000)
    with pytest.raises(InputError, match="unpacks to more than 1 MB"):
        read(data.getvalue())


def test_a_file_past_the_size_limit_is_refused_unread(read, tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(2 * limits.MAX_BYTES)
    with pytest.raises(InputError, match="is 200 MB; the limit is 100 MB"):
        read(path)


@pytest.mark.parametrize(
    "content",
    ["1\n" * (limits.MAX_ROWS + 1), "1," * limits.MAX_COLUMNS + "1"],
    ids=["rows", "columns"],
)
def test_too_many_rows_or_columns_are_refused(read, content):
    with pytest.raises(InputError, match="limit"):
        read(content)


def test_a_file_and_its_stamps_are_parsed_once_for_many_series(tmp_path, monkeypatch):
    calls = []
    for module, name in ((datafile, "read_text"), (reader, "find_timing")):
        real = getattr(module, name)
        monkeypatch.setattr(
            module, name, lambda *args, real=real, name=name: calls.append(name) or real(*args)
        )
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "homes.csv").write_text("Time,A,B\n" + ROWS.replace("\n", ",9\n"))
    files, calendar = Reader(tmp_path), Calendar(start=1718236800, minutes=60, slots=3)
    first = files.read(Source(file="data/homes.csv", column="A"), "energy", calendar)
    second = files.read(Source(file=".\\data\\homes.csv", column="B"), "energy", calendar)
    assert (first.values.tolist(), second.values.tolist()) == (VALUES, [9, 9, 9])
    assert calls == ["read_text", "find_timing"]


@pytest.mark.parametrize(
    ("name", "message"),
    [("gone.csv", "no such file"), (".", "is a folder"), ("data\tariff.csv", "backslash")],
)
def test_a_wrong_path_is_explained(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        Reader(tmp_path).read(Source(file=name), "energy", Calendar(start=0, minutes=60, slots=1))


def test_files_that_are_no_longer_used_are_let_go(tmp_path, monkeypatch):
    """A thousand homes' files would not fit in memory once parsed."""
    monkeypatch.setattr(reader, "_BYTES_KEPT", 0)
    tables, real = weakref.WeakSet(), reader.find_timing
    monkeypatch.setattr(
        reader, "find_timing", lambda rows, *rest: tables.add(rows.table) or real(rows, *rest)
    )
    files, calendar = Reader(tmp_path), Calendar(start=1718236800, minutes=60, slots=3)
    for number in (*range(9), 0):
        (tmp_path / f"{number}.csv").write_text("Time,A\n" + ROWS)
        assert files.read(Source(file=f"{number}.csv"), "energy", calendar).values.tolist() == VALUES
    assert len(tables) == 4


@pytest.mark.parametrize("seed", range(20))
def test_a_file_without_quotation_marks_is_split_as_one_with_them(seed):
    rng = random.Random(seed)
    cells = ("", "1.5", "20", "a b", *rng.sample([" 3", "4\t", "\u00a05", "\x1c", " "], seed % 3))
    text = "\n".join(";".join(rng.choices(cells, k=rng.randrange(5))) for _ in range(12))
    bare, quoted = (read_delimited(f"sep=;\n{first} ;x\n{text}", None) for first in ("name", '"name"'))
    assert bare == quoted
