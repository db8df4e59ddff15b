"""One table, saved in many ways, must read the same; what is ambiguous must say so."""

import csv
import io
import re
import shlex
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import measures as ms
from measures.runner import Table, read_tables
from measures.runner.sweep.spec import read_assignment
from measures.runner.tables import cells
from measures.runner.tables.writing import write_table

CLEAN = pd.DataFrame(
    {
        "site": ["Zürich", "a, b; c", "Köln"],
        "dose": [0.5, -1234.25, 1.125],
        "count": [7840, 12, 1_200_317],
    }
)


@pytest.fixture
def read(tmp_path):
    def saved(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return ms.read_table(tmp_path / "t.csv", **options)

    return saved


@given(
    delimiter=st.sampled_from(",;\t"),
    marks=st.sampled_from(
        [(".", ""), (".", ","), (",", ""), (",", "."), (",", "\u00a0"), (".", "'")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    titles=st.sampled_from(
        [[], [["Trial 7"]], [["Doses, by site", "", ""], ["Saved", "2024"], []]]
    ),
    blank=st.sampled_from([[], [[]], [["", "", ""]]]),
    pad=st.sampled_from(["", " "]),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path_factory, delimiter, marks, encoding, ending, titles, blank, pad
):
    swap = str.maketrans({".": marks[0], ",": marks[1]})
    rows = [[site, *(f"{n:,}".translate(swap) for n in numbers)] for site, *numbers in CLEAN.values]
    rows = [[f"{pad}{cell}{pad}" for cell in row] for row in [list(CLEAN), *rows]]
    text, path = io.StringIO(), tmp_path_factory.mktemp("table") / "t.csv"
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending)
    writer.writerows([*titles, *rows[:2], *blank, *rows[2:], *blank])
    path.write_bytes(text.getvalue().encode(encoding))
    pd.testing.assert_frame_equal(ms.read_table(path), CLEAN)


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in [["A title"], [], list(CLEAN), *CLEAN.values.tolist()]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    pd.testing.assert_frame_equal(ms.read_table(tmp_path / "t.xlsx"), CLEAN)
    other = book.create_sheet("More")
    other["A1"], other["A2"] = "z", 1.234
    book.save(tmp_path / "t.xlsx")
    assert ms.read_table(tmp_path / "t.xlsx", sheet="more").z.tolist() == [1.234]
    with pytest.raises(ValueError, match="sheet=: Sheet, More"):
        ms.read_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("2.5\n-1\n3e2\n", [2.5, -1, 300]),
        ("z\n2,43\n-1,67\n", [2.43, -1.67]),
        ("My scores\n\n2,05\n-1,67\n", [2.05, -1.67]),
        ("1.234\n5.678\n", [1.234, 5.678]),
        ('k,n\n0,"7,840"\n1,"1,317"\n2,239\n', [7840, 1317, 239]),
        ("k;n\n0;7.840\n1;1.317\n2;239\n", [7840, 1317, 239]),
        ("k;n\n0,5;1,317\n1;2,500\n", [1.317, 2.5]),
        ("k;n\n0;1,317\n1;2500\n", [1.317, 2500]),
        ("sep=;\nk;n\n1;\u22122\n", [-2]),
        ("```csv\nz\n(1.5)\n2-\n\uff13\n```\n", [-1.5, -2, 3]),
        ("z\n#DIV/0!\n1\n2\n", ["#DIV/0!", "1", "2"]),
        ("about 0.5\n1\n2\n", ["about 0.5", "1", "2"]),
        ("dose,mass\nmg,kg\n1,2\n3,4\n", ["kg", "2", "4"]),
        (",n\n0,1\n1,NA\n2,\n", [1, np.nan, np.nan]),
        ("k,n,\n1,2,\n3,4,\n", [2, 4]),
        ("k,id\n1,007\n2,010\n", ["007", "010"]),
        ("Catalysts\nmetal,form\nPt,wire\nNi,foam\n", ["wire", "foam"]),
        ('k,note\n1,"two\nlines" \n2,x\n', ["two\nlines", "x"]),
    ],
)
def test_awkward_files(read, text, last):
    np.testing.assert_equal(read(text).iloc[:, -1].tolist(), last)


def test_options_settle_what_is_open(read):
    assert read("k;n\n0;1,317\n", decimal=",").n[0] == 1.317
    assert read("k;n\n0;1,317\n", decimal=".").n[0] == 1317
    assert read("2,43\n1,5\n", delimiter="none").shape == (2, 1)
    assert list(read("2020,2021\n1,2\n", header=1)) == ["2020", "2021"]
    assert read(" Dose ,ID\n1,007\n", numeric=["dose", "id"]).values.tolist() == [[1, 7]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("k;n\n0;1,317\n1;2,500\n", "row 2, column 'n', is '1,317', which may have.*decimal=,"),
        ("2,43\n1,5\n", "either one number or two"),
        ("Title\n\nk,n\n1,2\n\n2,\n3,4\n", "row 6, column 'n', is empty; put a number there"),
        ("n\nabc\n1\n2\n", "row 2, column 'n', is 'abc', which is not a number"),
        ("k;n\n1;2.5\n2;3,5\n", "row 3, column 'n', is '3,5'"),
        ("k,n\n1,2\n2,3,5\n3,4\n", "row 3 has 3 cells"),
        ('k,n\n1,"2\n2,3\n', "row 2 cannot be read.*quotation"),
        ("k,n\n1,2\nTotal,2\n", "row 3 looks like a total"),
        ("k,nn\n1,2\n", "no column 'n'; did you mean 'nn'"),
        ("n,n\n1,2\n", "two columns are named 'n'"),
        ("k,n\n", "no rows of data"),
        ("\n\n", "the file is empty"),
        (b"\x89PNG\x00\x81\x8d" + bytes(range(256)), "not text"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, numeric=["n"])


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(cells.MOST_BYTES + 1)
    with pytest.raises(ValueError, match="the limit is 250 MB"):
        ms.read_table(tmp_path / "big.csv")


def test_written_text_is_never_a_formula(tmp_path):
    frame = pd.DataFrame({"=a": ["=1+1", " @x", "-b", "fine", "a\r=b"], "n": [-1.5, 2, 3, 4, 5]})
    write_table(frame, tmp_path / "r.csv")
    back = pd.read_csv(tmp_path / "r.csv")
    assert back["'=a"].tolist() == ["'=1+1", "' @x", "'-b", "fine", "a\n=b"] and back.n[0] == -1.5


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path / "t.xlsx")
    return path / "t.xlsx"


@pytest.mark.parametrize("decimal", [None, ".", ","])
def test_a_workbooks_numbers_are_never_read_as_text(tmp_path, decimal):
    doses, sizes = [1.125, 2.375, 3], [10**17, 1e-7, 1.25]
    path = workbook(
        tmp_path, ["dose", "size", "wells"], *zip(doses, sizes, ["1,2"] * 3, strict=True)
    )
    table = ms.read_table(path, numeric=["dose"], decimal=decimal)
    assert table.dose.tolist() == doses and table["size"].tolist() == sizes


def test_numbers_and_text_in_one_column_of_a_workbook(tmp_path):
    path = workbook(tmp_path, ["z"], [1.125], ["2,5"], ["1.250"])
    assert ms.read_table(path).z.tolist() == [1.125, 2.5, 1250]


def test_a_formula_is_read_by_its_saved_value_or_refused(tmp_path):
    path = workbook(tmp_path, ["y", "note"], [1, "a"], ["=A2*2", '=""'])
    with pytest.raises(ValueError, match="cell A3 of sheet Sheet is a formula with no saved value"):
        ms.read_table(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub(rb"(A2\*2</f>)(<v ?/>|<v></v>)", rb"\1<v>2</v>", old.read(name))
            new.writestr(name, text.replace(b'<c r="B3"', b'<c r="B3" t="str"'))
    assert ms.read_table(tmp_path / "saved.xlsx").y.tolist() == [1, 2]


def test_percentages_are_the_numbers_that_a_workbook_holds(read):
    assert read("salt,n\n7%,1\n-0.7 %,2\n(5%),3\n1e2%,4\n").salt.tolist() == [
        0.07,
        -0.007,
        -0.05,
        1,
    ]
    assert read("salt;n\n5,7\u00a0%;1\n1.200,5%;2\n").salt.tolist() == [0.057, 12.005]


def test_what_we_write_reads_back(tmp_path):
    frame = pd.DataFrame(
        {
            "+a": ["+", "-", "=1+1", "'=x", "''-", "'tis", "@b"],
            "n": [-np.inf, np.inf, -1.5, 0, 1e-300, np.nan, 2],
        }
    )
    write_table(frame, tmp_path / "r.csv")
    pd.testing.assert_frame_equal(ms.read_table(tmp_path / "r.csv"), frame)
    written = re.split("[,\n]", (tmp_path / "r.csv").read_text())
    assert [cell for cell in written if cell[:1] in set("=+-@")] == ["-1.5"]


@pytest.mark.parametrize(
    "text",
    [
        "weeks  relapse\n    6        1\n    7        0\n   10        1\n",
        '"weeks" "relapse"\n"1" 6 1\n"2" 7 0\n"3" 10 1\n',
        "A trial of a drug\n\nweeks relapse\n6.0 1\n7.0 0\n10.0 1 \n",
        '"","weeks","relapse"\n"1",6,1\n"2",7,0\n"3",10,1\n',
        "Unnamed: 0,weeks,relapse\n0,6,1\n1,7,0\n2,10,1\n",
    ],
)
def test_spaces_part_columns_and_row_numbers_are_no_data(text, tmp_path):
    (tmp_path / "trial.txt").write_text(text)
    table = ms.read_table(tmp_path / "trial.txt")
    assert table.to_dict("list") == {"weeks": [6, 7, 10], "relapse": [1, 0, 1]}


def test_spaces_within_a_label_or_a_number_part_nothing(tmp_path):
    path = tmp_path / "one.txt"
    for text, expected in [("site\nSite 1\nSite 2\n", "Site 2"), ("pay\n1 200\n2 500\n", 2500)]:
        path.write_text(text)
        assert ms.read_table(path).iloc[1].tolist() == [expected]
    path.write_text("1 200\n2 500\n")
    with pytest.raises(ValueError, match="delimiter=space"):
        ms.read_table(path)
    assert ms.read_table(path, delimiter="space").shape == (2, 2)


@pytest.mark.parametrize("index", [[0, 1, 2], [7, 3, 12]])
def test_one_column_with_row_numbers_keeps_its_name(index, tmp_path):
    from measures.runner import Table

    pd.Series([9172, 9350, 9483], index, name="speed").to_csv(tmp_path / "one.csv")
    assert ms.read_table(tmp_path / "one.csv").speed.tolist() == [9172, 9350, 9483]
    assert Table(tmp_path / "one.csv").coordinates([], []) == ["speed"]


def test_a_formula_that_was_saved_as_zero_and_never_computed_is_refused(tmp_path):
    import re
    import zipfile

    pd.DataFrame({"a": [1, 2], "b": ["=A2*2", "=A3*2"]}).to_excel(tmp_path / "a.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0</v>", old.read(name)))
    with pytest.raises(ValueError, match=r"B2 .* no saved value"):
        ms.read_table(tmp_path / "b.xlsx")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["½", "dose µg", "°C €", "“a”"])
def test_short_tables_of_symbols_keep_their_names(tmp_path, name, encoding):
    (tmp_path / "t.csv").write_bytes(f"{name}\n97\n-14.66\n".encode(encoding))
    assert ms.read_table(tmp_path / "t.csv").to_dict("list") == {name: [97, -14.66]}


def test_a_row_labelled_total_can_be_data(tmp_path):
    (tmp_path / "t.csv").write_text("company,sales\nShell,3\nTotal,2\n")
    with pytest.raises(ValueError, match="keep_total=True"):
        ms.read_table(tmp_path / "t.csv")
    assert ms.read_table(tmp_path / "t.csv", keep_total=True).sales.tolist() == [3, 2]


@pytest.mark.parametrize("typo", ["pd", "Pd.", "\uff30\uff44"])
def test_labels_that_differ_by_a_typo_are_refused_unless_they_are_meant(tmp_path, typo):
    (tmp_path / "t.csv").write_text(f"metal,n\nPd,1\nNi,2\n{typo},3\n", encoding="utf-8")
    table = Table(tmp_path / "t.csv")
    with pytest.raises(ValueError, match=r"row 4.*an earlier row has 'Pd'"):
        table.factor("metal")
    assert table.factor("metal", as_labels=True) == ["Pd", "Ni", typo]


def saved(folder, text, encoding="utf-8"):
    (folder / "t.csv").write_bytes(text.encode(encoding))
    return folder / "t.csv"


@pytest.mark.parametrize(("name", "encoding"), [("Москва", "cp1251"), ("北京医院", "gbk")])
def test_cyrillic_and_chinese_are_read_or_refused(tmp_path, name, encoding):
    labelled = saved(tmp_path, "site;n\n" + f"{name};1\n" * 40, encoding)
    assert ms.read_table(labelled).site[0] == name
    headed = saved(tmp_path, f"{name};n\n" + "0.125;17\n" * 4000, encoding)
    with pytest.raises(ValueError, match="encoding="):
        ms.read_table(headed)
    assert ms.read_table(headed, encoding=encoding).columns[0] == name
    with pytest.raises(ValueError, match="no encoding 'klingon'"):
        ms.read_table(headed, encoding="klingon")


@pytest.mark.parametrize("name", ["Århus", "Çà", "Töölö", "°C", "µg/L", "Größe", "£", "é"])
@pytest.mark.parametrize("rows", [2, 200])
def test_western_labels_stay_western(tmp_path, name, rows):
    assert set(
        ms.read_table(saved(tmp_path, "site;n\n" + f"{name};8\n" * rows, "cp1252")).site
    ) == {name}


@pytest.mark.parametrize("label", ["Total (all wards)", "All wards", "North total", "Итого:"])
def test_a_total_is_known_by_its_words_or_its_sum(tmp_path, label):
    for text in (f"A,3\nB,5\nC,2\n{label},10\n", f"{label},10\nA,3\nB,5\nC,2\n"):
        with pytest.raises(ValueError, match="keep_total"):
            ms.read_table(saved(tmp_path, f"ward,cases\n{text}"))
    assert len(ms.read_table(saved(tmp_path, "f,low\nA,3\nB,5\ntotal solids,1\n"))) == 3


@pytest.mark.parametrize(
    ("name", "values", "is_kept"),
    [("id", [7, 9, 20, 31], False), ("case", [2, 1, 4, 3], False), ("x", [1, 2, 3, 4], True)],
)
def test_row_numbers_are_no_coordinate(tmp_path, name, values, is_kept):
    table = Table(saved(tmp_path, f"{name},v\n" + "".join(f"{k},0.5\n" for k in values)))
    assert table.coordinates([], []) == [name] * is_kept + ["v"]
    assert table.coordinates([name], []) == [name]


def test_cells_are_written_as_they_were_typed(tmp_path):
    text = "code,item,well,z,sum\n038.9,1.10,1E3,-1.50,'=1+1\n250.00,NA,2E4,+2,'-a\n"
    write_table(Table(saved(tmp_path, text)).as_typed(), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == text
    assert ms.read_table(tmp_path / "t.csv").code.tolist() == ["038.9", "250.00"]


def test_a_blank_first_value_is_counted(tmp_path):
    assert "1 empty row" in Table(saved(tmp_path, "z\n\n1.5\n-0.3\n2.2\n")).description


def test_the_advice_on_a_number_that_names_a_column_can_be_followed(tmp_path):
    table = Table(saved(tmp_path, "ward,cases,2020\nA,3,1000\nB,50,20000\n"), ["cases"])
    with pytest.raises(ValueError, match="could be") as caught:
        table.number_or_column("exposure", 2020)
    advice = re.findall(r"exposure=\S+(?= for)", str(caught.value))
    number, column = (read_assignment(*shlex.split(text))[1] for text in advice)
    assert table.number_or_column("exposure", number) == 2020
    assert table.number_or_column("exposure", column).tolist() == [1000, 20000]


def test_a_second_file_has_settings_of_its_own(tmp_path):
    with pd.ExcelWriter(book := tmp_path / "b.xlsx") as writer:
        for name in ("places", "sites"):
            pd.DataFrame({name: [0, 5]}).to_excel(writer, sheet_name=name, index=False)
    assert [*read_tables([saved(tmp_path, "x\n1\n"), book], sheet="sites")[1].columns] == ["sites"]
    with pytest.raises(ValueError, match=r"sheet=\[null,VALUE\]"):
        read_tables([book, book], sheet="places")
    tables = read_tables([book, book], sheet=read_assignment("sheet=[places,sites]")[1])
    assert [[*table.columns] for table in tables] == [["places"], ["sites"]]
