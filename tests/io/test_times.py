import numpy as np
import pandas as pd
import pytest

import pymc_scr as scr
from pymc_scr.io.tables.table import load_table
from pymc_scr.io.tables.times import Clock


def read(values, **options):
    table = load_table({"when": values}, "records")
    times = Clock(**options).read(table, ["when"])["when"]
    table.check()
    return times


@pytest.mark.parametrize(
    "text",
    [
        "2024-05-31 18:30",
        "2024-05-31T18:30:00.000Z",
        "2024-06-01T00:00:00+05:30",
        "2024-05-31 15:30:00 -0300",
        "2024-05-31 20:30 UTC+2",
        "20240531T183000Z",
        "2024:05:31 18:30:00",
        "2024/5/31 18:30",
        "31.05.2024 18.30",
        "31/5/2024  18:30",
        "5/31/2024 6:30:00\u202fPM",
        "5/31/24 6:30 pm",
        "31-May-24 18:30",
        "Friday, May 31st, 2024 6:30 p.m.",
        pd.Timestamp("2024-05-31 20:30", tz="Europe/Oslo"),
    ],
)
def test_spellings(text):
    assert read([text]).instant[0] == np.datetime64("2024-05-31T18:30")


def test_order_comes_from_the_table_or_the_option():
    february = np.datetime64("2024-02-01")
    assert read(["01/02/2024", "13/02/2024"]).instant[0] == february
    assert read(["02/01/2024", "02/13/2024"]).instant[0] == february
    assert read(["24-02-01"], date_order="ymd").instant[0] == february
    assert read(pd.to_datetime(["2024-02-01"])).whole_day.all()


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (
            ["01/02/2024"],
            {},
            r"ambiguous.*row 1 \(01/02/2024\).*date_order='dmy' or date_order='mdy'",
        ),
        (["24-02-13"], {}, "ambiguous"),
        (["13/02/2024", "14/02/2024", "02/15/2024"], {}, "order dmy in row 3"),
        (["13/02/2024"], {"date_order": "mdy"}, "order mdy"),
        (["2024-02-30", "2024-02-03 25:00", "soon"], {}, "not a date in rows 1 .*, 2 .*, 3"),
        (["45443.5"], {}, "spreadsheet's day number"),
        (["2024-02-03", ""], {}, "empty in row 2"),
        (["2024-02-03 10:00", "2024-02-03 10:00Z"], {}, "timezone="),
        (["2024-10-27 02:30"], {"timezone": "Europe/Oslo"}, "clocks"),
        (["2024-10-27"], {"timezone": "Oslo"}, "unknown"),
    ],
)
def test_unclear_times(values, options, message):
    with pytest.raises(scr.DataError, match=message):
        read(values, **options)
