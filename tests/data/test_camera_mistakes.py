import inspect
import re

import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr


def stations(n=2, **columns):
    table = {
        "Station": list("ABCDEFGHIJKLMNOPQRST"[:n]),
        "utm_x": 400_000 + 800 * np.arange(n),
        "utm_y": 7_000_000,
        "Setup_date": "2022-03-01",
        "Retrieval_date": "2022-03-10",
    }
    return pd.DataFrame(table | columns)


def records(*times, **columns):
    times = [f"2022-03-{time}" for time in times]
    table = {"Station": "A", "Species": "ocelot", "Individual": "O1", "DateTimeOriginal": times}
    return pd.DataFrame(table | columns)


def warned(match, *tables, **options):
    with pytest.warns(scr.SCRWarning, match=match):
        return scr.read_camtrapr(*tables, **options)


THREE = ("02 10:00", "04 10:00", "06 10:00")


@pytest.mark.parametrize("label", ["Unidentifiable", "not identified", "UNK_2", "?", "-999"])
def test_no_animal(label):
    seen = records(*THREE, Individual=["O1", label, "x"])
    with pytest.raises(scr.DataError, match=re.escape(f"unidentified={[label]}")):
        scr.read_camtrapr(seen, stations())
    assert warned("no individual", seen, stations(), unidentified=[label]).n_individuals == 2
    assert scr.read_camtrapr(seen, stations(), unidentified=[]).n_individuals == 3
    warned("counted as an animal", seen, stations(), unidentified=["other"])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Individual": ["O1", "o1", "O2"]}, "'O1' and 'o1'"),
        ({"Individual": ["O1", "O1_&_O2", "O2"]}, r"several animals.*row 2"),
        ({"Sex": ["female", "Female", "female"]}, "'Female' and 'female'"),
        ({"Species": ["ocelot", "ocellot", "margay"]}, r"left out: row 2 \(ocellot\)\. "),
        ({"Species": ["ocelot", "ocelot (melanistic)", "margay"]}, "left out: row 2"),
    ],
)
def test_lookalikes(columns, message):
    warned(message, records(*THREE, **columns), stations(), species="ocelot")


def test_lookalike_species_and_stations():
    seen = records(*THREE, Species=["Felis chaus", "felis_chaus", "Felis chaus."])
    assert len(scr.read_camtrapr(seen, stations(), species="Felis chaus").table) == 3
    warned("'A' and 'a'", records(*THREE), stations(Station=["A", "a"]))


def test_unused_columns_are_not_checked():
    assert len(scr.read_camtrapr(records(*THREE, View=["L", "l", "R"]), stations()).table) == 3


def test_unknown_sex():
    seen = records(*THREE, Individual=list("abc"), Sex=["F", "U", "Indeterminate"])
    survey = scr.read_camtrapr(seen, stations(), unknown="U")
    assert survey.table["sex"].isna().tolist() == [False, True, True]


def test_any_picture_of_a_visit_gives_the_sex():
    seen = records("02 10:01", "02 10:00", "05 10:00", Sex=["M", "", ""], Individual=list("aab"))
    survey = scr.read_camtrapr(seen, stations(), min_gap="5 min")
    assert survey.table["sex"].fillna("").tolist() == ["M", ""]


def test_row_numbers_and_rival_columns():
    table = stations(3)
    table.insert(0, "X", [1, 2, 3])
    xy = scr.read_camtrapr(records(*THREE), table).detectors.xy
    assert xy[:, 0].tolist() == [400_000, 400_800, 401_600]
    warned("read from .Station., not .Site.", records(*THREE), stations(Site=["B", "A"]))


def test_dates_without_times():
    table = stations(
        Setup_date="2022-03-01 15:00",
        Retrieval_date="2022-03-10 09:00",
        Problem1_from=["2022-03-03 00:00", ""],
        Problem1_to=["2022-03-05 16:00", ""],
    )
    survey = scr.read_camtrapr(records("01", "05", "10"), table)
    assert survey.table["occasion"].tolist() == [1, 5, 10]
    with pytest.raises(scr.DataError, match=r"off in rows 1 .*, 2 "):
        scr.read_camtrapr(records("04", "11"), table)
    warned("spans several occasions", records("02"), table, occasion="12 hours")
    warned("cannot be told apart", records("02", "02"), table, min_gap="1 hour")


def test_when_off():
    table = stations(Problem1_from=["2022-03-04", ""], Problem1_to=["2022-03-04", ""])
    seen = records(*THREE)
    with pytest.raises(scr.DataError, match="when_off="):
        scr.read_camtrapr(seen, table)
    for occasion in (1, 7):
        options = {"occasion": occasion}
        assert warned("left out", seen, table, when_off="drop", **options).table["count"].sum() == 2
        assert (
            warned("kept|keep", seen, table, when_off="keep", **options).table["count"].sum() == 3
        )
    with pytest.raises(scr.DataError, match="when_off"):
        scr.read_camtrapr(seen, stations(), when_off="ignore")


def test_bare_numbers():
    seen = records(*THREE)
    assert len(warned("read as 30 days, which joins 2", seen, stations(), min_gap=30).table) == 1
    warned("24 days", seen, stations(), occasion=24)
    warned("20 days", seen, stations(), occasion=20)
    for options in ({"min_gap": 0}, {"min_gap": 1 / 48}, {"occasion": 7}, {"occasion": "24 d"}):
        assert scr.read_camtrapr(seen, stations(), **options).table["count"].sum() == 3


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize(
    "dates",
    [("2000-01-01", "2022-06-10"), ("2022-03-01", "2023-06-10"), ("2021-03-01", "2021-06-10")],
)
def test_one_wild_date(n, dates):
    table = stations(n, Retrieval_date="2022-06-10")
    table.loc[1, ["Setup_date", "Retrieval_date"]] = dates
    warned(rf"in row 2 \(B, {dates[0]} to {dates[1]}\)", records(*THREE), table)


def test_other_wild_dates():
    with pytest.raises(scr.DataError, match=r"limit.*B, 2022-03-01 to 2122-03-10"):
        table = stations(Retrieval_date=["2022-03-10", "2122-03-10"])
        scr.read_camtrapr(records(), table, occasion="1 min")
    warned("mistyped year in start=", records(), stations(), end="2032-03-10")
    table = stations(Problem1_from=["2021-03-04", ""], Problem1_to=["2022-03-05", ""])
    warned(r"before setup or past retrieval in row 1", records(), table)


def test_ordinary_dates_are_quiet():
    rng = np.random.default_rng(1)
    for _ in range(10):
        setup = np.datetime64("2022-03-01") + rng.integers(0, 30, 20) + np.repeat([0, 365], 10)
        days = np.append(2, rng.integers(40, 120, 19))
        table = stations(20, Setup_date=setup, Retrieval_date=setup + days)
        effort = scr.read_camtrapr(records(), table, occasion=7).detectors.effort
        np.testing.assert_allclose(effort.sum(axis=1), days)


def test_station_moved_between_sessions():
    table = stations(
        4,
        Station=list("ABAB"),
        utm_x=[400_000, 401_000, 400_400, 401_000],
        Setup_date=["2022-03-01"] * 2 + ["2022-03-20"] * 2,
        Retrieval_date=["2022-03-10"] * 2 + ["2022-03-24"] * 2,
    )
    seen = records("02 10:00", "21 10:00")
    dates = [("2022-03-01", "2022-03-10"), ("2022-03-20", "2022-03-24")]
    survey = scr.read_camtrapr(seen, table, sessions=dict(zip(["S1", "S2"], dates, strict=True)))
    assert [s.xy[0, 0] for s in survey.sessions] == [400_000, 400_400]
    assert [s.effort.sum() for s in survey.sessions] == [18, 8] and survey.order_doubt is None
    survey = scr.read_camtrapr(seen, table, sessions=dict(zip(["wet", "dry"], dates, strict=True)))
    assert "dates say wet, dry" in survey.order_doubt
    with pytest.raises(scr.DataError, match="50 m"):
        scr.read_camtrapr(seen, table)


def test_advised_keywords_exist():
    seen = records("02 10:00", "02 11:00", Sex=["F", "-9"], Individual="999")
    with pytest.warns(scr.SCRWarning) as caught:
        scr.read_camtrapr(seen, stations(Station=["A", "a"]), kind="proximity", min_gap=0)
    advised = set(re.findall(r"(\w+)=", " ".join(str(w.message) for w in caught)))
    assert advised and advised <= set(inspect.signature(scr.read_camtrapr).parameters)


def test_columns_go_to_the_table_that_has_them():
    seen = records(*THREE, Gender="F").rename(columns={"Station": "Tree"})
    survey = scr.read_camtrapr(seen, stations(), columns={"Station": "Tree", "sex": "Gender"})
    assert survey.table["sex"].tolist() == ["F"] * 3
