"""Vectors and matrices in files, as people save them."""

import numpy as np
import pytest

import ppjax as pp
from ppjax.model import reading

A = [[-1, 0.25, 0], [1.5, -2, 0.125], [0, 3, -0.5]]
R = [0.5, 1.25, 2]


@pytest.fixture
def read(tmp_path):
    def read(content, more="", file="a.csv", states="n = 1"):
        if content is not None:
            (tmp_path / file).write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / "m.toml").write_text(
            f'[states]\n{states}\n[parameters]\nA = {{ file = "{file}"{more} }}\n'
            '[equations]\nn = "sum(A)"'
        )
        return pp.load_model(tmp_path / "m.toml").values["A"].tolist()

    return read


def written(top="", labels=("", "", ""), between=",", mark="."):
    rows = (between.join(f"{x:g}".replace(".", mark) for x in row) for row in A)
    return top + "".join(f"{label}{row}\n" for label, row in zip(labels, rows, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        written(),
        written(between=", "),
        written(between=";", mark=","),
        written(between="  ", mark=","),
        written("# a b c\n\n", between=" "),
        written(between="\t").replace("\n", "\r\n").encode("utf-16"),
        written("Effects of each species in 2020\n\n", between="\t"),
        written("Effects of each species in 2020\n", between=" "),
        written("Site,3\nhare,lynx,fox\n") + ",,\nSource: our own counts\n",
        written('"","V1","V2","V3"\n', ('"1",', '"2",', '"3",')),
        written('"V1" "V2" "V3"\n', ('"1" ', '"2" ', '"3" '), " "),
        written('"","Poa.annua","b","c"\n', ('"Poa annua",', '"b",', '"c",')),
        written(",0,1,2\n", ("0,", "1,", "2,")),
        written("0,1,2\n"),
        written("species,1,2,3\n", ("1,", "2,", "3,")),
        written(",17,5,40\n", ("17,", "5,", "40,")),
        written("", ("1,", "2,", "3,")),
        written("", ("sp 1\t", "sp 2\t", "sp 3\t"), "\t"),
        written(",,a,b,c\n", (",a,", ",b,", ",c,")),
        written("id,a,b,c\n", ("a,", "b,", "c,")) + "Total,0.5,1.25,-0.375\n",
        written("a,b,c,Sum,Remarks\n")
        .replace(",0\n", ",0,-0.75,checked\n")
        .replace("5\n", "5,9\n"),
        written().replace("-", "\u2212"),
    ],
)
def test_a_matrix_is_read_as_people_save_it(read, content):
    assert read(content) == A


@pytest.mark.parametrize(
    ("content", "more"),
    [
        ("0.5,1.25,2", ""),
        ("0.5\n1.25\n2\n", ""),
        ("rate\n0,5\n1,25\n2\n", ', decimal = ","'),
        ("a;b;c\n0,5;1,25;2", ""),
        ('"","x"\n"1",0.5\n"2",1.25\n"3",2\n', ""),
        (",0\n0,0.5\n1,1.25\n2,2.0\n", ""),
        ("hare,0.5\nlynx,1.25\nfox,2\n", ""),
        ("r,species\n0.5,hare\n1.25,lynx\n2,fox\n", ""),
        (
            "name,guild,r (1/day),K\nhare,prey,0.5,\nlynx,hunter,1.25,4\nfox,hunter,2,NA",
            ', column = "r"',
        ),
    ],
)
def test_a_vector_is_a_row_or_a_column(read, content, more):
    assert read(content, more) == R


@pytest.mark.parametrize("rows", [[[0, 1], [-1, 0]], [[1, 2, 3], [4, 5, 6]], [[1, 0.5], [2, 0.1]]])
def test_values_that_count_up_are_not_taken_for_labels(read, rows):
    assert read("\n".join(",".join(map(str, row)) for row in rows)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1.5,2,3\n4,5\n7,8,9\n", "row 2 has 2 cells, but row 1 has 3"),
        ("a,b\n1.5,\n4,5\n", "row 2, column 'b': the value is missing"),
        (",0.5\n4,5\n", "row 1, column '#1': the value is missing"),
        ("1.5,2\n4,high\n", "row 2, column '#2': 'high' is not a number"),
        ("1.5,2\n4,inf\n", "row 2, column '#2'"),
        ("#DIV/0!,1.5\n2,3\n4,5\n", "row 1, column '#1'"),
        ("hare,inf\nlynx,1.5\nfox,2.5\n", "row 1, column '#2'"),
        ("name,r\nhare,about 1\nlynx,1.5\nfox,2.5\n", "name but no number"),
        ("NA\n1.5\n2\n", "row 1.*missing"),
        ("name,r\nhare,\nlynx,1.5\nfox,2.5\n", "name but no number"),
        (",hare,lynx\nlynx,1.5,2\nhare,3,4\n", "rows of parameters.A and the columns.*orders"),
        ("lynx,hare,name\n2,1.5,hare\n4,3,lynx\n", "different orders"),
        ("0,5\n1,25\n2,5\n", "one number or two"),
        ("1,2,3\n1,0,0\n0,1,0\n0,0,1\n", "labels or values"),
        ("1,234;2\n3;4\n", "1,234 could be"),
        ("names,only\n", "no numbers"),
    ],
)
def test_a_fault_is_named_with_its_place(read, content, message):
    with pytest.raises(pp.InputError, match=message):
        read(content)


def test_two_files_must_list_their_species_alike(read, tmp_path):
    matrix, states = ",hare,lynx\nhare,1.5,2\nlynx,3,4\n", 'n = { file = "n.csv" }'
    (tmp_path / "n.csv").write_text("lynx,1.5\nhare,2\n")
    with pytest.raises(pp.InputError, match="states.n and the rows of parameters.A"):
        read(matrix, states=states)
    (tmp_path / "n.csv").write_text("Hare,1.5\nLynx,2\n")
    read(matrix, states=states)
    assert pp.load_model(tmp_path / "m.toml").states == ("n[0]", "n[1]")
    with pytest.raises(pp.InputError, match="a state is a vector"):
        read(matrix, states='n = { file = "a.csv" }')


def test_a_workbook_gives_its_one_sheet_of_numbers_or_the_one_named(read, tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the matrix"])
    effects = book.create_sheet("effects")
    for row in [["Effects"], [], [None, 1, 2, 3], *([k, *row] for k, row in enumerate(A, 1))]:
        effects.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    assert read(None, file="a.xlsx") == A
    book.create_sheet("rates").append(R)
    book.save(tmp_path / "a.xlsx")
    assert read(None, ', sheet = "Rates"', "a.xlsx") == R
    with pytest.raises(pp.InputError, match="'effects', 'rates'"):
        read(None, file="a.xlsx")


def test_limits_and_paths(read, tmp_path, monkeypatch):
    with pytest.raises(pp.InputError, match="limit of 4,000,000"):
        read(("0," * 2100 + "0\n") * 2100)
    with pytest.raises(pp.InputError, match="must be a table"):
        read("1,2", file="a.key")
    (tmp_path / "a.csv").write_text("1.5,private\n2,3\n")
    (tmp_path / "inner").mkdir()
    with pytest.raises(pp.InputError, match="nothing in it is quoted") as error:
        text = '[states]\nn = { file = "../a.csv" }\n[equations]\nn = "0"'
        reading.parse_model(text, "m", tmp_path / "inner")
    assert "private" not in str(error.value)
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(pp.InputError, match="limit of 10 bytes"):
        read(written())


def test_a_matrix_too_large_for_a_model_file_is_saved_beside_it(tmp_path):
    def community(seed):
        big = np.random.default_rng(seed).normal(size=(250, 250))
        given = {"A": big, "B": big[:2, :2], "r": big[0]}
        return pp.Model({"x": "r + A @ x + sum(B)"}, {"x": [0.5] * 250}, given)

    path = tmp_path / "m.toml"
    pp.save_model(community(0), path)
    older = path.rename(tmp_path / "older.toml")
    pp.save_model(community(1), path)
    assert len(list(tmp_path.glob("A-*.csv"))) == 2 == len(list(tmp_path.glob("*.csv")))
    for seed, file in enumerate((older, path)):
        np.testing.assert_equal(pp.load_model(file).values, community(seed).values)
