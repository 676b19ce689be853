"""Rows, groups and layouts. Any advice that a message gives is followed here."""

import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest

import ppjax as pp
from ppjax.tables.series import read_series

pytestmark = pytest.mark.filterwarnings("error::ppjax.errors.PpjaxWarning")

CASES = Path(__file__).parents[1] / "cases/data"
PAIR, ONE = ["prey", "predator"], ["N"]
JARS = "jar,heat,day,N\na,10,0,1\na,,1,2\na,10,2,3\nb,20.5,0,4\nb,20.5,1,5\nb,20.5,2,6\n"


@pytest.fixture
def read(tmp_path):
    def read(source, states=ONE, **settings):
        if isinstance(source, str):
            (tmp_path / "d.csv").write_text(source, encoding="utf-8")
            source = tmp_path / "d.csv"
        return pp.read_data(source, states, **settings)

    return read


def series(data, state):
    return dict(
        zip(data.times[data.states == state], data.values[data.states == state], strict=True)
    )


def advised(message, flag):
    """What follows each such flag, as a shell would read it."""
    found = re.findall(rf"--{flag} ('[^']*'|[^\s,)]+)", str(message))
    return [shlex.split(text)[0] for text in found]


@pytest.mark.parametrize(
    ("where", "values"),
    [
        ({"jar": "b"}, [4, 5, 6]),
        ("JAR = B", [4, 5, 6]),
        ({"heat": 20.5, "day": [0, 2]}, [4, 6]),
        (["heat=10.0", "heat=20.50", "day=1"], [5]),
        (["jar!=a", "day>=1", "day<2"], [5]),
        (["heat!=", "jar=a"], [1, 3]),
    ],
)
def test_choosing_rows(read, where, values):
    data = read(JARS, where=where)
    assert data.values.tolist() == values
    assert f"{len(values)} observations in {len(values)} of 6 rows" in str(data)


def test_rows_that_are_left_out_still_settle_dates_and_decimals(read):
    text = "site;date;N\na;01/02/2020;1,250\na;01/03/2020;2,500\nb;25/03/2020;0,5\n"
    data = read(text, where="site=a", time_unit="days")
    assert series(data, "N") == {0: 1.25, 29: 2.5}
    assert read(text, where="date>2020-03-01").values.tolist() == [0.5]


def test_groups_and_conditions(read):
    data = read(JARS + "Total,81.5,6,21\n", group="jar", conditions={"T": "heat"})
    assert data.labels == ("a", "b") and data.conditions["T"].tolist() == [10, 20.5]
    assert data.values[data.groups == 1].tolist() == [4, 5, 6] and data.skipped_rows == [8]
    assert read(JARS.replace(",,", ",10,"), conditions={"T": "heat"}).labels == ("10", "20.5")
    odd = read("g,t,N\nnone,0,1\nNA,0,2\ncafe\u0301,0,3\ncafé,1,3\n\x1b[2J,0,4\n", group="g")
    assert odd.labels == ("none", "NA", "café", "[2J")


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [0, 3, 1, 4, 2, 5], [5, 4, 3, 2, 1, 0]])
def test_stacked_series_are_noticed_and_the_advice_works(read, order):
    header, *rows = JARS.replace("jar", "my jar").splitlines()
    text = "\n".join([header, *(rows[k] for k in order)])
    with pytest.warns(pp.PpjaxWarning, match="time starts again as 'my jar' changes") as caught:
        pooled = read(text)
    assert pooled.cautions == (str(caught[0].message),)
    assert len(read(text, where=advised(caught[0].message, "where")).values) == 3
    assert len(read(text, group=advised(caught[0].message, "group")).labels) == 2


def test_two_columns_that_stack_and_series_with_no_time_in_common(read):
    rows = [(food, rep, day + rep / 7, 1) for food in "xy" for rep in (1, 2) for day in range(4)]
    table = pandas.DataFrame(rows, columns=["food", "rep", "day", "N"])
    with pytest.warns(pp.PpjaxWarning) as caught:
        read(table)
    assert len(read(table, group=advised(caught[0].message, "group")).labels) == 4
    with pytest.warns(pp.PpjaxWarning, match="as 'rep' changes"):
        read(table, where="food=x")


def test_one_series_with_other_columns_gives_no_warning(read):
    random = np.random.default_rng(0)
    table = {"t": np.arange(60), "N": np.ones(60), "rain": random.random(60)}
    table = pandas.DataFrame(table | {"sky": random.choice(["sun", "cloud"], 60)})
    for rows in (table, table[::-1], table.sample(frac=1, random_state=1)):
        assert not read(rows).cautions


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (JARS.replace("a,,", "A,10,"), {"group": "jar"}, "'a' and 'A' are taken for two groups"),
        (JARS.replace("a,,", "a.,,"), {"where": "jar=a"}, "also holds 'a.'.*--where jar=a."),
        ("jar,t,N\na,0,1\n,1,2\n", {"where": "jar=a"}, "row 2.*rows below 'a' have no label"),
        ("k,t,v\nprey,0,1\npery,1,2\nprey,2,3\n", {}, "row 3, column 'k': 'pery' is not taken"),
        ("year,week,N\n2001,1,1\n2001,2,2\n2002,1,2\n", {"time": "year"}, "differ in 'week'"),
    ],
)
def test_likely_slips_are_pointed_out(read, text, settings, words):
    with pytest.warns(pp.PpjaxWarning, match=words):
        read(text, ["N", "prey"], **settings)


def test_the_long_form(read):
    data = read(CASES / "long.csv", PAIR, key="species", value="individuals")
    wide = read(CASES / "two-time-columns.csv", PAIR)
    assert series(data, "prey") == series(wide, "prey") and len(series(data, "predator")) == 8
    assert series(read(CASES / "long.csv", PAIR), "predator") == series(data, "predator")
    with pytest.warns(pp.PpjaxWarning, match="--key species --value individuals"):
        read(CASES / "long.csv", PAIR, columns={"prey": "individuals"})

    text = "kind,t,n,se\nHare,0,5,1\nfox,0,x,\nLynx (adult),0,2,0.5\nhare.,1,6,2\nHare,2,NA,\n"
    with pytest.raises(pp.InputError, match="could be in 'n', 'se'.*--value"):
        read(text, ["hare", "lynx"])
    data = read(text, ["hare", "lynx"], errors={"hare": "se", "lynx": "se"})
    assert (data.values.tolist(), data.errors.tolist()) == ([5, 2, 6], [1, 0.5, 2])
    assert "3 observations in 3 of 5 rows" in str(data) and "Labels not used: 'fox'" in str(data)


YEARS = (CASES / "years-as-columns.csv").read_text()


@pytest.mark.parametrize(
    "text",
    [YEARS, "Birds, by year\n" + YEARS, YEARS.replace(",200", ",X200"), YEARS.replace(",", ";")],
)
@pytest.mark.parametrize(
    "settings",
    [
        {"where": {"Binomial": "Beta_avis"}},
        {"columns": {"N": "Beta_avis"}},
        {"key": "ID", "columns": {"N": 2}},
    ],
)
def test_years_as_columns(read, text, settings):
    data = read(text, **settings)
    assert series(data, "N") == {2001: 40, 2002: 38, 2004: 30, 2005: 27}
    assert "4 observations in 1 of 2 rows" in str(data)


def test_years_as_columns_in_other_forms(read, tmp_path):
    assert read(YEARS, group="Binomial", where="year>2001").labels == ("Alpha_avis", "Beta_avis")
    rows = [["year", 2001, 2002, 2003], ["prey", 1500, 1600, 1700], ["predator", 4, 5, 6]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "d.xlsx")
    frame = pandas.DataFrame([row[1:] for row in rows[1:]], PAIR, rows[0][1:])
    for source in (tmp_path / "d.xlsx", frame, frame.to_csv()):
        assert series(read(source, PAIR), "prey") == {2001: 1500, 2002: 1600, 2003: 1700}
    dated = read("plot,2020-03-01,2020-03-03,2020-03-08\na,1,2,3\n")
    assert series(dated, "N") == {0: 1, 2: 2, 7: 3}
    assert series(read("site,t,N,M\nx,1500,1600,1700\n"), "N") == {1500: 1600}


@pytest.mark.parametrize(
    "text",
    [
        "time,prey,time,predator\n0,1,0.5,4\n1,2,1.5,5\n2,3,,\n",
        "Day,prey,Day.1,predator\n0,1,0.5,4\n1,2,1.5,5\n2,3,,\n",
        "time_predator,time_prey,prey,predator\n0.5,0,1,4\n1.5,1,2,5\n,2,3,\n",
        "prey,time,predator,time\n1,0,4,0.5\n2,1,5,1.5\n3,2,,\n",
    ],
)
def test_a_column_of_times_for_each_series(read, text):
    data = read(text, PAIR)
    assert series(data, "prey") == {0: 1, 1: 2, 2: 3}
    assert series(data, "predator") == {0.5: 4, 1.5: 5} and not data.skipped_rows


def test_times_can_be_named_by_position_and_by_state(read):
    file = CASES / "two-time-columns.csv"
    assert series(read(file, PAIR, time="time"), "predator")[1.1] == 6.5
    assert series(read(file, PAIR, time="#1"), "predator")[1] == 6.5
    assert series(read(file, PAIR, time={"prey": "#3", "predator": "#1"}), "prey")[1.1] == 9.9
    for text in (
        "time,time,N\n0,0,1\n1,24,2\n",
        "N,t,N\n1,0,3\n2,1,4\n",
        "T,day,N\n9,0,1\n9,1,2\n",
    ):
        with pytest.raises(pp.InputError) as caught:
            read(text)
        columns = dict(entry.split("=") for entry in advised(caught.value, "column"))
        time = next(iter(advised(caught.value, "time")), None)
        assert series(read(text, time=time, columns=columns), "N") == {0: 1, 1: 2}


@pytest.mark.parametrize(
    ("text", "settings", "times"),
    [
        ("Year,Month,N\n2001,12,1\n2002,4,2\n", {}, [2001 + 11 / 12, 2002.25]),
        ("N,mon,yr\n1,Dec,2001\n2,april,2002\n", {"time": "yr"}, [2001 + 11 / 12, 2002.25]),
        ("Year,Month,N\n2001,12,1\n2002,4,2\n", {"time": "#1"}, [2001, 2002]),
        ("Year,Month,N\n2001,12,1\n2002,4,2\n", {"time_unit": "days"}, [0, 121]),
        ("year,month,N\n2001.5,7,1\n2001.75,10,2\n", {"time": "year"}, [2001.5, 2001.75]),
        ("year,month,day,N\n2004,2,28,1\n2004,3,1,2\n", {}, [0, 2]),
        ("year,DOY,N\n2003,365,1\n2004,2,2\n", {}, [0, 2]),
        ("Date,Time,N\n2004-02-28,06:00,1\n2004-02-28,6:00 PM,2\n", {}, [0, 0.5]),
        ("quarter,N\n2001Q1,1\n2001Q3,2\n", {}, [2001, 2001 + 181 / 365]),
        ("elapsed,N\n0 days 00:00:00,1\n1 days 12:00:00,2\n", {}, [0, 1.5]),
    ],
)
def test_times_in_parts(read, text, settings, times):
    assert read(text, **settings).times.tolist() == pytest.approx(times, abs=1e-12)


def test_the_months_of_a_case_and_of_an_input(read, tmp_path):
    data = read(CASES / "year-month.csv", time="Year")
    np.testing.assert_allclose(data.times, 2001 + np.arange(24) / 12)
    np.testing.assert_allclose(read_series(CASES, "year-month.csv", "N", "Year")[0], data.times)
    (tmp_path / "peaks.csv").write_text("year,month,peak\n2001,7,1\n2002,9,2\n")
    assert read_series(tmp_path, "peaks.csv", "peak", "year")[0].tolist() == [2001, 2002]


@pytest.mark.parametrize(
    ("times", "unit", "wanted"),
    [
        (pandas.period_range("1650", periods=2, freq="Y"), None, [1650, 1651]),
        (pandas.period_range("2001-01", periods=2, freq="M"), None, [2001, 2001 + 31 / 365]),
        (pandas.period_range("2001-01-01", periods=2, freq="W"), None, [0, 7]),
        (pandas.to_timedelta([12, 36], unit="h"), None, [0.5, 1.5]),
        (pandas.to_timedelta([12, 36], unit="h"), "hours", [12, 36]),
    ],
)
def test_periods_and_durations_of_pandas(read, times, unit, wanted):
    gapped = pandas.DataFrame({"t": times.insert(1, pandas.NaT), "N": [1, None, 2]})
    for frame in (
        gapped,
        pandas.DataFrame({"N": [1, 2]}, times),
        pandas.Series([1, 2], times, name="N"),
    ):
        assert read(frame, time_unit=unit).times.tolist() == pytest.approx(wanted, abs=1e-12)


def test_a_column_of_names_gives_way_to_its_numbers(read):
    data = read("Day,Prey,Individuals_Prey\n0,Paramecium,3\n1,Paramecium,<2\n", PAIR)
    assert series(data, "prey") == {0: 3, 1: 2} and data.censored.tolist() == [False, True]


def test_the_command_counts_only_the_rows_before_the_end(command):
    files = CASES / "logistic.toml", CASES / "twelve-rows.csv"
    result = command("fit", *files, "--free", "unknown", "--end", 6)
    assert "7 observations in 7 of 12 rows" in result.err


@pytest.mark.parametrize(
    ("text", "settings", "words"),
    [
        (JARS, {"where": "jar=c"}, "no row has 'jar=c'. Column 'jar' holds 'a', 'b'"),
        (JARS, {"where": "jar!=c"}, "no row has 'jar=c'"),
        (JARS, {"where": ["jar=a", "heat=20.5"]}, "no row has 'jar=a' and 'heat=20.5'"),
        (JARS, {"where": "day>9"}, "no row has 'day>9'"),
        (JARS, {"where": "day>soon"}, "needs a plain number"),
        (JARS, {"where": "jars"}, "as COLUMN=VALUE"),
        (JARS, {"where": "jam=a"}, "Did you mean 'jar'"),
        (JARS, {"group": "heat"}, "row 3, column 'heat': the row holds a value but no label"),
        (JARS, {"group": "N", "columns": {"N": "N"}}, "'N' would be read for two things"),
        (
            JARS.replace(",,", ",11,"),
            {"group": "jar", "conditions": {"T": "heat"}},
            "row 3, column 'heat': 11 differs from the 10 in row 2 of the group 'a'",
        ),
        (JARS, {"key": "jar", "value": "N"}, "no label in column 'jar'.*--column N=a"),
        (YEARS.replace("38", "lots"), {"where": "ID=2"}, "row 3, column '2002': 'lots'"),
        ("year,month,N\n2001,1,1\n2001,13,2\n2001,3,2\n", {}, "row 3, column 'month'.*not a month"),
        ("year,month,day,N\n2001,2,30,1\n", {}, "row 2, column 'day'.*makes no date"),
        ("time (h),N,time (d),M\n0,1,0,1\n", {}, r"could be in 'time \(h\)', 'time \(d\)'"),
        ("t,N\n0,<0\n", {}, "row 2, column 'N': a detection limit must be above 0"),
        ("t,N\n0,many\n", {}, "column 'N' holds text.*--column N=COLUMN"),
    ],
)
def test_errors_name_the_place(read, text, settings, words):
    with pytest.raises(pp.InputError, match=words):
        read(text, **settings)


def test_the_stacked_field_data(read, field_data):
    settings = {"columns": {"N": "Volume_Species2"}, "where": {"Treatment": "Pa"}}
    gause = read(field_data / "gause-competition.csv", **settings)
    assert (gause.rows_used, gause.rows_read, gause.times[0]) == (16, 72, 2)
    assert series(read(field_data / "gause-predation.csv", PAIR), "predator")[4] == 4.8
    mites = read(field_data / "huffaker-mites.csv", PAIR, group="Treatment")
    assert mites.labels == ("60 weeks", "24 weeks") and np.bincount(mites.groups).tolist() == [
        118,
        47,
    ]
    flies = read(field_data / "blowflies.csv", columns={"N": "count"}, group="set")
    assert np.bincount(flies.groups).tolist() == [275, 111, 111, 361]
    ciliates = read(field_data / "veilleux.csv", ["paramecium", "didinium"])
    assert (
        series(ciliates, "paramecium")[0.54] == 53.57 and series(ciliates, "didinium")[0.5] == 9.05
    )


def test_the_known_fit_of_gauses_paramecium(command, field_data):
    flags = "--free r,K,N --column N=Volume_Species2 --where Treatment=Pa --no-check --json"
    files = CASES / "logistic.toml", field_data / "gause-competition.csv"
    estimates = command("fit", *files, *flags.split()).json["estimates"]
    assert estimates == pytest.approx({"r": 0.70747, "K": 222.36, "N": 5.290}, rel=1e-4)
