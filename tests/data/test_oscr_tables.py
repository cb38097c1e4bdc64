import pandas as pd
import pytest

import pymc_scr as scr

TDF = pd.DataFrame(
    {"Site": [7, 8], "X": [0, 90], "Y": 0, "1": 1, "2": [0, 1], "sep": "/", "road": ["on", "off"]}
)
EDF = pd.DataFrame({"yr": [2, 1], "bear": "b", "wk": [1, 2], "Site": [7, 8], "Sex": ["U", "F"]})
COLUMNS = {"session": "yr", "individual": "bear", "occasion": "wk"}


def test_sessions_operation_and_covariates(tmp_path):
    TDF.to_csv(tmp_path / "tdf.csv")  # with row names, as R writes it
    tdf = [tmp_path / "tdf.csv", TDF.iloc[:, :3]]
    first, second = scr.read_oscr(EDF, tdf, columns=COLUMNS, unknown="U").sessions
    assert first.effort.tolist() == [[1, 0], [1, 1]]
    assert first.detectors.covariates.to_dict("list") == {"road": ["on", "off"]}
    assert (first.detector.tolist(), first.occasion.tolist()) == ([1], [1])
    assert second.effort.tolist() == [[1], [1]]
    assert second.individuals["sex"].isna().all()


def test_tables_by_session_name():
    survey = scr.read_oscr(EDF, {1: TDF, 2: TDF}, columns=COLUMNS)
    assert len(survey.detectors) == 2


@pytest.mark.parametrize(
    ("tdf", "message"),
    [
        (TDF.drop(columns="sep"), "follow a column of '/'"),
        (TDF.drop(columns="Site"), "name, X and Y first"),
        (TDF[["Site", "Y", "X"]], "name, X and Y first"),
    ],
)
def test_mistakes(tdf, message):
    with pytest.raises(scr.DataError, match=message):
        scr.read_oscr(EDF, tdf, columns=COLUMNS)


def test_a_file_without_a_header_does_not_lose_its_first_trap(tmp_path):
    TDF.to_csv(tmp_path / "tdf.csv", header=False, index=False)
    with pytest.raises(scr.DataError, match="needs a header"):
        scr.read_oscr(EDF, tmp_path / "tdf.csv", columns=COLUMNS)
