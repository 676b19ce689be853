import datetime

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ppjax as pp

STATES = ["hare", "lynx"]
CLEAN = "year,hare,lynx\n2001,30.5,4\n2002,,6.25\n2004,1200.5,9\n"


def observations(source, **settings):
    data = pp.read_data(source, STATES, **settings)
    return list(zip(data.times.tolist(), data.states.tolist(), data.values.tolist(), strict=True))


WANTED = [
    (2001, "hare", 30.5),
    (2001, "lynx", 4),
    (2002, "lynx", 6.25),
    (2004, "hare", 1200.5),
    (2004, "lynx", 9),
]


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        "# From the field, 2005\n# by us\n" + CLEAN.replace(",", ", ").rstrip(),
        "Census of the north wood,,\n,,\n" + CLEAN + ",,\n,,\n\n",
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").upper(),
        CLEAN.replace("hare,lynx", "Hares (per km²),Lynx [n]"),
        CLEAN.replace("1200.5", '"1,200.5"').replace(",,", ",n/a,"),
        CLEAN.replace(",,", ",#N/A,").replace("\n", ",note\n"),
        CLEAN.replace(",,", ",NaN,").replace(",", "   "),
        "Date,hare,lynx\n36892,30.5,4\n37257,,6.25\n37987,1200.5,9\n",
        "lynx,year,hare\n9,2004,1200.5\n4,2001,30.5\n6.25,2002,-\n",
        "date,hare,lynx\n1 Jan 2001,30.5,4\n2002-01-01,,6.25\n01.01.2004,1200.5,9\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_files_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "d.csv").write_bytes(text.encode(encoding))
    assert observations(tmp_path / "d.csv") == WANTED


def test_workbooks_and_data_frames(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me", "first"])
    sheet = book.create_sheet("counts")
    rows = [(2001, 30.5, 4), (2002, None, 6.25), (2004, 1200.5, 9)]
    for row in [
        ["Census"],
        [],
        ["Date", *STATES],
        *((datetime.date(y, 1, 1), *v) for y, *v in rows),
    ]:
        sheet.append(row)
    book.save(tmp_path / "d.xlsx")
    assert observations(tmp_path / "d.xlsx") == WANTED
    assert (
        observations(pandas.DataFrame(rows, columns=["year", *STATES]).set_index("year")) == WANTED
    )
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "d.xlsx").read_bytes()[:900])
    with pytest.raises(pp.InputError, match="damaged"):
        observations(tmp_path / "cut.xlsx")


def test_replicates_and_the_account_of_what_was_used():
    table = {"when": [1, 1, 2], "A": [1, 2, np.nan], "B": [3, 4, np.nan], "site": list("xyz")}
    data = pp.read_data(table, STATES, time="when", columns={"hare": ["A", "B"]})
    assert data.values.tolist() == [1, 3, 2, 4]
    for words in ("4 observations in 2 of 3 rows", "not used: 'site'", "not observed: 'lynx'"):
        assert words in str(data)


@given(st.lists(st.floats(0, 1e12), min_size=1, max_size=6), st.sampled_from(",;\t"))
def test_written_numbers_come_back_exactly(tmp_path_factory, values, separator):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    rows = [f"t{separator}hare", *(f"{k}.5{separator}{v!r}" for k, v in enumerate(values))]
    text = "\n".join(rows)
    path.write_text(text.replace(".", ",") if separator == ";" else text)
    assert pp.read_data(path, STATES).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "year;hare\n2001;1,234\n",
            "row 2, column 'hare': 1,234 could be 1234 or 1.234.*--decimal",
        ),
        ("date,hare\n01/02/2020,1\n03/04/2020,2\n", "row 2, column 'date'.*day or the month first"),
        ("year,hare\n2001,3\n2002,many\n", "row 3, column 'hare'.*not a finite number"),
        ("year,hare\n2001,3\n2002,-999\n", "row 3, column 'hare'.*code for a missing value"),
        ("year,hare\n2001,3\n,4\n2003,5\n", "row 3, column 'year'.*Fill in its time"),
        ("year,hare,hare\n2001,1,2\n", "could be in the columns"),
        ("year,day,hare\n2001,5,1\n", "the time could be in.*--time"),
        ("year,fox\n2001,1\n", "--column STATE=COLUMN"),
        ("year,hare\n2001,1,5\n", "row 2 has 3 cells"),
        ('year,hare\n2001,"3\n2002,4\n', "never closed"),
        ("1,2\n3,4\n", "no header"),
        ("", "no header"),
    ],
)
def test_ambiguity_names_the_row_the_column_and_the_remedy(text, words, tmp_path):
    (tmp_path / "d.csv").write_text(text)
    with pytest.raises(pp.InputError, match=f"d.csv: .*{words}"):
        observations(tmp_path / "d.csv")


def test_the_field_data(field_data):
    rotifers = pp.read_data(field_data / "rotifer-algae.csv", ["algae", "rotifers"])
    assert rotifers.values[:3].tolist() == [1.5, 0.83, 5.42]
    columns = {"columns": {"N": "Nhat"}, "errors": {"N": "sehat"}}
    herd = pp.read_data(field_data / "wildebeest.csv", ["N"], **columns)
    assert (herd.rows_used, herd.rows_read, herd.times[0]) == (12, 30, 1961)
