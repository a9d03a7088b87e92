import datetime
import zipfile

import openpyxl
import pytest

from vigf_torch import InputError, VigfWarning
from vigf_torch.options import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES, MEGABYTE
from vigf_torch.tables.header import Wanted
from vigf_torch.tables.reader import Dialect, read_table

CLEAN = "speed,load\n1234.5,0.001\n-2,7.25\n"
VALUES = [[1234.5, 0.001], [-2, 7.25]]


@pytest.fixture
def read(tmp_path):
    def read(content, names=("speed", "load"), **dialect):
        path = tmp_path / "table"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with read_table(path, Wanted(names, [names]), Dialect(**dialect)) as table:
            return [[float(table.finite(row, name)) for name in names] for row in table]

    return read


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": "Débit\nspeed,load,note\n1234.5,0.001,20 °C\n-2,7.25,é\n".encode("cp1252"),
    "stray zero": "speed,load,note\n1234.5,0.001,a\0b\n-2,7.25,c\n",
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": "speed\t\tload\n1234.5\t0.001\n-2\t\t7.25\n",
    "decimal commas": "sep=;\nspeed;load\n1234,5;1,0E-03\n-2;7,25\n;\n",
    "quoted decimal commas": 'speed,load\n"1234,5","0,001"\n-2,"7,25"\n',
    "thousands": 'speed,load\n"1,234.5",0.001\n−2,7.25\n',
    "thousands points": "speed;load\n1.234,5;0,001\n-2;7,25\n",
    "thousands spaces": "speed;load\n1\xa0234,5;0,001\n-2;7,25\n".encode("cp1252"),
    "fortran": " #  SPEED (m/s)   LOAD\n  1.2345D+03  1.0d-03\n -2.  0.725+001\n",
    "title": "Plot of speed and load\nDate,2024\n\n" + CLEAN,
    "title over spaces": "Plot of speed and load\nspeed load\n----- ----\n1234.5 .001\n-2 7.25",
    "comments": '#speed,load\n1234.5,0.001\n# 5" pipe\n#9,9\n\n  \n-2,7.25\n',
    "other columns": ', Load [N] ,note, SPEED \n#1,0.001,"a,\nb",1234.5,\n#2,7.25,,-2,\n',
    "joined": "\ufeffspeed,load\n1234.5,0.001\n\ufeffspeed,load\n-2,7.25\n",
    "markdown": "```\n| speed | load |\n|---|---|\n| 1234.5 | 0.001 |\n| -2 | 7.25 |\n```\n",
    "workbook": {
        "Notes": [["speed"]],
        "Data": [["Title"], [], [None, "Load", "speed"], [None, 0.001, 1234.5], [], [None, "7,25", -2]],
    },
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_it_reads_as_the_clean_file_does(read, content):
    assert read(content) == VALUES


@pytest.mark.parametrize(("name", "page"), [("débit", "cp1252"), ("Скорость", "cp1251"), ("表面", "cp932")])
def test_the_study_settles_a_code_page(read, name, page):
    assert read(f"{name},x\n1,2\n".encode(page), [name, "x"]) == [[1, 2]]


def test_names_that_differ_only_in_case_stay_apart(read):
    assert read("t,T\n1,2\n", ["T", "t"]) == [[2, 1]]


def test_a_row_of_units_is_skipped_aloud(read):
    with pytest.warns(VigfWarning, match="row 2"):
        assert read(CLEAN.replace("load\n", "load\nm/s,[N/m2]\n")) == VALUES


@pytest.mark.parametrize(
    ("content", "decimal", "value"),
    [
        ("speed;load\n1,234;1", None, 1.234),
        ("speed,load\n1.234,1", None, 1.234),
        ("speed\tload\n1,234\t1,5", None, 1.234),
        ("speed\tload\n1,234\t1\n2.5\t1", None, 1234),
        ("speed;load\n1.234;1\n2,5;1", None, 1234),
        ("speed\tload\n1,234\t1", ".", 1234),
        ("speed\tload\n1,234\t1", ",", 1.234),
        ({"Data": [["speed", "load"], [1.234, "2,5"]]}, ",", 1.234),
    ],
)
def test_the_file_or_the_user_settles_a_decimal_mark(read, content, decimal, value):
    assert read(content, decimal=decimal)[0][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('speed,load\n1,"1,234"', "row 2, column 'load': '1,234' may be 1234 or 1.234.*--decimal"),
        ("speed;load\n1.234;1", "may be 1.234 or 1234"),
        ("speed;load\n2.5;1,234", "may be"),
        ("speed;load\n12.345.678;1", "damaged"),
        ("speed,load\n1,2\n1,2,5", "row 3 has 3 cells.*decimal comma"),
        ("speed load note\n1 2", "row 2 has 2 cells"),
        ('speed,load,note\n1,2,"oh\n3,4,\n', "row 2.*quotes"),
        ("speed,load\n\n1,about 2", "row 3, column 'load': expected a number, got 'about 2'"),
        ("speed,load\n1,10²", "expected a number"),
        ("speed,load\n1,1_0", "expected a number"),
        ("speed,load\n1,NaN", "finite"),
        ("speed,load\n1,", "empty cell"),
        ("speed,load\n#REF!,1", "formula"),
        ("speed,load\n####,1", "too narrow"),
        ("speed,load\n1,*****", "Fortran"),
        ("note,speed,load\na,1,2\nTotal,1,2", "row 3: 'Total' begins a summary"),
        ("speed,laod\n1,2", "no column 'load'. If 'laod' is meant"),
        ("speed,load,load\n1,2,3", "columns 2 and 3 are both"),
        ("1,2\n3,4", "no header"),
        ("", "is empty"),
        (bytes(range(256)), "not a text file"),
        (b"\xd0\xcf\x11\xe0", r"\.xls"),
        (b"PK\x03\x04 and no more", "damaged"),
        ({"A": [["speed", "load"], [1, "=A2*2"]]}, "sheet 'A', row 2, column 'load'.*never computed"),
        ({"A": [["speed", "load"], [1, datetime.date(2024, 5, 1)]]}, "date"),
        ({"A": [["speed", "load"]], "B": [["speed", "load"]]}, "--sheet"),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_sheet_can_be_chosen(read):
    assert read({"A": [["x"], [1]], "B": [["x"], [2]]}, ["x"], sheet="B") == [[2]]


def test_an_endless_line_and_a_swollen_workbook_are_refused(read, tmp_path):
    with pytest.raises(InputError, match="too long"):
        read("1" * (MAX_LINE_CHARACTERS + 1))
    with (
        zipfile.ZipFile(tmp_path / "big", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        book.open("xl/sharedStrings.xml", "w") as member,
    ):
        for _ in range(MAX_UNPACKED_BYTES // MEGABYTE + 1):
            member.write(bytes(MEGABYTE))
    with pytest.raises(InputError, match=r"Unpacked.*too large"):
        read((tmp_path / "big").read_bytes())
