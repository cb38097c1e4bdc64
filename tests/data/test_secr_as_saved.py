"""secr's and oSCR's files as R, pandas and people save them."""

import csv
import gzip
import struct
from io import BytesIO, StringIO

import pandas as pd
import pytest

import pymc_scr as scr

TRAPS = "A 0 0\nB 30 0\n"
CAPTURES = "1 a 1 A\n1 a 2 B\n"
# All numbers, so that columns shifted by one would still read.
GRID = pd.DataFrame({"Detector": [2, 1, 4, 3], "x": [200, 230, 200, 230], "y": [50, 50, 80, 80]})
FINDS = pd.DataFrame(
    {"Session": 1, "ID": [1, 1, 2, 3], "Occasion": [1, 2, 3, 1], "Detector": [1, 2, 4, 3]}
)


def files(value):
    if isinstance(value, dict):
        return {name: StringIO(text) for name, text in value.items()}
    return [*map(StringIO, value)] if isinstance(value, list) else StringIO(value)


def read(captures=CAPTURES, traps=TRAPS, **options):
    return scr.read_secr(files(captures), files(traps), **options)


def write_table(frame, sep=" ", header=True, quote='"'):
    """As R's write.table does: row names from 1, with no header above them."""
    lines = [[f"{quote}{name}{quote}" for name in frame]] * header
    lines += [[f"{quote}{i + 1}{quote}", *row] for i, row in enumerate(frame.astype(str).values)]
    return "\n".join(map(sep.join, lines))


def unnamed(frame):
    return frame.set_axis(range(frame.shape[1]), axis=1)


def assert_grid(survey):
    assert survey.detectors.ids.tolist() == ["2", "1", "4", "3"]
    assert survey.detectors.xy.tolist() == GRID[["x", "y"]].values.tolist()
    assert (survey.detectors.effort == 1).all()
    found = survey.table[["individual", "occasion", "detector"]].astype(int)
    assert found.values.tolist() == FINDS.iloc[:, 1:].values.tolist()
    assert len(survey.sessions) == 1


SAVED = {
    "pandas": lambda t: t.to_csv(),
    "pandas twice": lambda t: pd.read_csv(StringIO(t.to_csv())).to_csv(),
    "joined index": lambda t: t.set_axis([0, 1, 0, 1]).to_csv(),
    "reset index": lambda t: t.reset_index().to_csv(index=False),
    "write.csv": lambda t: t.set_axis(list("3589")).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "read.csv": lambda t: t.rename(columns={"x": "X.1", "y": "Y"}).to_csv(index_label="X"),
    "write.table": write_table,
    "write.table with tabs": lambda t: write_table(t, "\t"),
    "write.table with commas": lambda t: write_table(t, ","),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_row_numbers_under_a_header_are_left_out(save):
    assert_grid(read(save(FINDS), save(GRID)))
    assert_grid(scr.read_oscr(StringIO(save(FINDS)), StringIO(save(GRID))))


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.to_csv(header=False),
        lambda t: unnamed(t).to_csv(),
        lambda t: write_table(t, quote=""),
        lambda t: write_table(t, header=False),
    ],
)
def test_row_numbers_known_only_by_their_values_are_left_out_with_a_warning(save):
    with pytest.warns(scr.SCRWarning, match="taken for row numbers"):
        assert_grid(read(save(FINDS), save(GRID)))


def test_pandas_column_numbers_are_no_trap():
    with pytest.warns(scr.SCRWarning, match="taken for a header"):
        assert_grid(read(FINDS.to_csv(), unnamed(GRID).to_csv(index=False)))


@pytest.mark.parametrize(
    "traps", ['"x" "y"\n"1" 5 0\n"2" 30 0', '"","x","y","1"\n1,5,0,1\n2,30,0,1']
)
def test_row_names_may_be_the_traps_ids(traps):
    assert read("1 a 1 2", traps).detectors.xy.tolist() == [[5, 0], [30, 0]]


def test_row_numbers_are_no_sessions():
    with pytest.raises(scr.DataError, match="holds row numbers"):
        read(FINDS.iloc[:, 1:].to_csv(), GRID.to_csv())
    with pytest.warns(scr.SCRWarning, match="session of its own"):
        read(FINDS.iloc[:, 1:].to_csv(header=False), GRID.to_csv())


@pytest.mark.parametrize(
    "captures",
    [
        "1\ta\t1\tA\t\tF\n1\tb\t2\tB\tM",
        "1\ta\t1\tA\t\tF\n1\tb\t2\tB\t\tM",
        "1\ta\t1\tA F\n1\tb\t2\tB\tM",
        "; 1 c 1 A F\n;1 c 1 A F\n1 'a' 1 A F ; young\n1 b 2 B M # old",
        '1 "a \\"x\\"" 1 A F\n1 \'b # 2\' 2 B M',
    ],
)
def test_separators_comments_and_quotes(captures):
    assert read(captures, covariates=["sex"]).table["sex"].tolist() == ["F", "M"]


def test_a_spreadsheets_tabs_keep_empty_cells_and_spaced_names():
    table = read("1\tbear 1\t1\tA\t\t3\n1\tbear 2\t2\tB\tM\t4").table
    assert table["individual"].tolist() == ["bear 1", "bear 2"]
    assert (table["cov1"].isna().tolist(), table["cov2"].tolist()) == ([True, False], [3, 4])


@pytest.mark.parametrize(
    ("a", "b", "options"),
    [
        (" 111 110", " 111 111", {"usage": "binary"}),
        (" 11 1110", " 111111", {"usage": "binary"}),
        (" 1,1,1,1,1,0", " 1,1,1,1,1,1", {}),
        (" 1, 1, 1, 1, 1, 0", " 1, 1, 1, 1, 1, 1", {}),
        ("\t\t111110", "\t111111", {}),
        (" 111110", "\t111111", {}),
    ],
)
@pytest.mark.parametrize("gap", [" ", "\t"])
def test_binary_usage_in_parts(a, b, options, gap):
    detectors = read(traps=f"A{gap}0{gap}5{a}\nB{gap}30{gap}5{b}", **options).detectors
    assert detectors.effort.tolist() == [[1, 1, 1, 1, 1, 0], [1] * 6]
    assert detectors.xy.tolist() == [[0, 5], [30, 5]]


def test_usage_that_reads_both_ways():
    assert read(traps="A 0 0 10 10\nB 30 0 10 1").detectors.effort.tolist() == [[10, 10], [10, 1]]
    with pytest.warns(scr.SCRWarning, match="usage='effort'"):
        assert read(traps="A 0 0 111 110\nB 30 0 111 111").detectors.effort.shape == (2, 6)
    with pytest.warns(scr.SCRWarning, match="its total"):
        assert read(traps="A 0 0 110 2\nB 30 0 111 3").detectors.effort.shape == (2, 3)


def test_totals_and_remarks_are_no_occasions():
    traps = "Detector,x,y,d1,d2,Total,Notes\nA,0,0,1,0,1,moved 3/4\nB,30,0,1,1,2,\n"
    edf = {"individual": ["a"], "occasion": 2, "trap": "B"}
    for survey in (read(traps=traps), scr.read_oscr(edf, StringIO(traps))):
        assert survey.detectors.effort.tolist() == [[1, 0], [1, 1]]


def test_a_covariate_without_its_slash_is_not_usage_in_silence():
    with pytest.warns(scr.SCRWarning, match="altitude is read as usage"):
        read("1 a 1 A", "Detector,x,y,altitude\nA,0,0,250\nB,30,0,320")


@pytest.mark.parametrize(
    ("captures", "traps"),
    [
        ("# Session ID Occasion Detector Sex\n", "# Detector x y / cover\n"),
        ("# voles\nSession ID Occasion Detector sex\n", "Detector x y cover\n"),
        ("#Session, ID, Occasion, Trap, sex\n# in May\n", "# Detector x y Usage /cover\n"),
    ],
)
def test_covariates_go_by_header_and_by_position(tmp_path, captures, traps):
    survey = read(captures + "1 a 1 A F\n1 b 2 B M", traps + "A 0 0 /wood\nB 30 0 /open")
    assert survey.table["sex"].tolist() == survey.table["cov1"].tolist() == ["F", "M"]
    both = {"trap_cov1": ["wood", "open"], "cover": ["wood", "open"]}
    assert survey.detectors.covariates.to_dict("list") == both
    arguments = scr.write_secr(survey, tmp_path / "c.txt", tmp_path / "t.txt")
    assert (tmp_path / "t.txt").read_text().splitlines()[1] == "A 0 0 / wood"
    again = scr.read_secr(**arguments)
    assert again.table.equals(survey.table)
    assert again.detectors.equals(survey.detectors)


def test_a_header_gives_no_covariate_a_role():
    survey = read("Session ID Occasion Detector count\n1 a 1 A 5")
    assert survey.table[["count", "cov1"]].values.tolist() == [[1, 5]]


def test_a_comment_that_orders_the_columns_otherwise():
    with pytest.warns(scr.SCRWarning, match="a comment calls them Detector, y, x"):
        read(traps="# Detector y x\n" + TRAPS)


@pytest.mark.parametrize("code", ["9999", "0"])
def test_placeholders(code):
    captures = CAPTURES + f"2 {code} 3 A"
    survey = read(captures, noncapt=int(code))
    assert [(s.n_individuals, s.n_occasions) for s in survey.sessions] == [(1, 2), (0, 3)]
    with pytest.warns(scr.SCRWarning) as said:
        read(captures)
    assert f"noncapt='{code}'" in str(said[0].message)


def test_an_animal_numbered_0_is_no_placeholder():
    assert read(CAPTURES + "1 0 1 A\n2 0 1 B").n_individuals == 2


def test_a_capture_file_for_each_session():
    far = "A 0 0\nB 90 0"
    for captures in (["9 a 1 A\n9 a 3 B", "8 a 1 B"], {9: "1 a 1 A\n1 a 3 B", 8: "1 a 1 B"}):
        found = [
            (s.name, s.n_occasions, s.xy[-1, 0]) for s in read(captures, [far, TRAPS]).sessions
        ]
        assert found == [("8", 1, 30), ("9", 3, 90)]
    with pytest.raises(scr.DataError, match="pass a dict"):
        read([CAPTURES, CAPTURES])
    with pytest.raises(scr.DataError, match="line 2 of file 2"):
        read([CAPTURES, "2 a 1 A\n2 a 2 Q"])


@pytest.mark.parametrize("names", [("dry", "Wet"), ("S9", "S10")])
def test_a_list_of_layouts_in_a_doubtful_order(tmp_path, names):
    captures = "".join(CAPTURES.replace("1 a", f"{name} a") for name in names)
    traps = [TRAPS, "A 0 0\nB 90 0"]
    with pytest.warns(scr.SCRWarning, match="dict"):
        read(captures, traps)
    with pytest.warns(scr.SCRWarning, match="dict"):
        edf = StringIO("session id occasion trap\n" + captures)
        scr.read_oscr(edf, files(["name X Y\n" + text for text in traps]))
    read(captures, [TRAPS, TRAPS])
    survey = read(captures, dict(zip(names, traps, strict=True)))
    with pytest.warns(scr.SCRWarning, match=f"t_1.txt is {names[1]}"):
        arguments = scr.write_secr(survey, tmp_path / "c.txt", tmp_path / "t.txt")
    assert scr.read_secr(**arguments).detectors[names[1]].xy[1, 0] == 90


def test_effort():
    two, wide = CAPTURES + "2 a 1 A", [[1, 2, 3], [4, 5, 6]]
    assert read(effort=wide).sessions[0].effort.tolist() == wide
    table = {"trap": ["B", "A"], "1": [4, 1], "2": [5, 2], "3": [6, 3]}
    assert read(effort=table).sessions[0].effort.tolist() == wide
    for effort in ({2: [[7], [8]], 1: wide}, [wide, [[7], [8]]]):
        assert [s.effort.tolist() for s in read(two, effort=effort).sessions] == [wide, [[7], [8]]]
    named = read(traps="# id x y / nights\nA 0 0 / 3\nB 30 0 / 4", effort="nights")
    assert named.sessions[0].effort.tolist() == [[3, 3], [4, 4]]
    with pytest.warns(scr.SCRWarning, match="takes its place"):
        read(traps="A 0 0 11\nB 30 0 11", effort=wide)


@pytest.mark.parametrize("reader", [scr.read_secr, scr.read_oscr])
def test_a_detection_while_off(reader):
    texts = ["session id occasion trap\n" + CAPTURES, "trap x y 1 2\nA 0 0 1 1\nB 30 0 1 0"]
    with pytest.raises(scr.DataError, match="when_off="):
        reader(*files(texts))
    for choice, n in {"keep": 2, "drop": 1}.items():
        with pytest.warns(scr.SCRWarning):
            assert len(reader(*files(texts), when_off=choice).table) == n


@pytest.mark.parametrize("header", ["LOC_ID,ANIMAL_ID,SO\n", ""])
def test_spacecaps_captures_are_sent_to_their_reader(header):
    with pytest.raises(scr.DataError, match=r"scr\.read_spacecap"):
        read(header + "1,1,1\n2,1,3")


def rds(frame, *classes):
    """A data frame of numbers, in R's serialisation format 2."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(value):
        return ints(0x40009, len(value)) + value.encode()

    def attribute(name, value):
        return ints(0x402, 1) + text(name) + value

    def texts(values):
        return ints(16, len(values)) + b"".join(map(text, values))

    data = b"X\n" + ints(2, 0x40000, 0x20300, 0x313, frame.shape[1])
    data += b"".join(ints(13, len(frame), *frame[name]) for name in frame)
    data += attribute("names", texts(list(frame)))
    data += attribute("class", texts([*classes, "data.frame"]))
    data += attribute("row.names", ints(13, 2, -(2**31), -len(frame))) + ints(254)
    return BytesIO(gzip.compress(data))


def test_r_files():
    assert_grid(scr.read_secr(rds(FINDS), rds(GRID)))
    with pytest.raises(scr.DataError, match=r"scr\.read_r\b"):
        scr.read_secr(rds(FINDS), rds(GRID, "traps"))


@pytest.mark.parametrize("symbol", ["|", "*", "/"])
def test_any_symbol_parts_operation_from_covariates(symbol):
    tdf = GRID.assign(d1=1, mark=symbol, road=[0, 1, 1, 0])
    detectors = scr.read_oscr(FINDS.assign(Occasion=1), tdf).detectors
    assert detectors.effort.shape == (4, 1)
    assert detectors.covariates.to_dict("list") == {"road": [0, 1, 1, 0]}


def test_binary_usage_is_a_character_an_occasion(tmp_path):
    survey = read("1 a 1 A", "A 0 0 1\nB 30 0 0")
    scr.write_secr(survey, tmp_path / "c.txt", tmp_path / "t.txt")
    assert (tmp_path / "t.txt").read_text().splitlines()[1:] == ["A 0 0 1", "B 30 0 0"]


def test_a_csv_holds_no_formula(tmp_path):
    detectors = scr.Detectors({"trap": ["@A", "-2"], "x": [-30, 0], "y": 0})
    rows = {"session": "+s", "animal": ["=1+1", "'=2"], "trap": ["@A", "-2"], "=h": ["-a", "b"]}
    survey = scr.Survey(detectors, rows)
    arguments = scr.write_secr(survey, tmp_path / "c.csv", tmp_path / "t.csv")
    lines = [line for path in tmp_path.iterdir() for line in path.read_text().splitlines()]
    signed = {cell for row in csv.reader(lines) for cell in row if cell[0] in "=+-@"}
    assert signed == {"-2", "-30"}
    assert scr.read_secr(**arguments).table.equals(survey.table)
