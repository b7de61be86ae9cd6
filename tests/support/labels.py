"""Twelve labels of each kind that pandas can hold, for an index or for a factor's levels."""

import datetime as dt
import decimal
import enum
import importlib.util
import uuid
import zoneinfo

import dateutil.tz
import numpy as np
import pandas as pd

N = 12
ZONES = {
    "naive": None,
    "utc": "UTC",
    "named": "Europe/Paris",
    "zoneinfo": zoneinfo.ZoneInfo("America/St_Johns"),
    "dateutil": dateutil.tz.gettz("Europe/Paris"),
    "tzutc": dateutil.tz.tzutc(),
    "tzoffset": dateutil.tz.tzoffset("X", -3 * 3600),
    "fixed": dt.timezone(dt.timedelta(hours=5, minutes=30)),
    "fixed-named": dt.timezone(dt.timedelta(hours=-7), "Mountain"),
}
STEPS = "YearEnd YearBegin QuarterEnd MonthEnd MonthBegin BMonthEnd BDay Hour Minute Milli"
PERIODS = "YearEnd QuarterEnd MonthEnd Day Hour Minute Second Milli Micro Nano"
Colour = enum.Enum("Colour", [f"c{i}" for i in range(N)])


def objects(values):
    return pd.Index(np.fromiter(values, dtype=object), dtype=object, tupleize_cols=False)


def _kinds():
    whole = np.arange(N)
    for dtype in "int8 int64 uint64 float32 float64 Int8 Int64 UInt64 Float32 Float64".split():
        yield dtype, pd.Index(whole, dtype=dtype)
    yield "range", pd.RangeIndex(3, 3 + 2 * N, 2)
    yield "fractions", pd.Index(whole / 10)
    yield "large", pd.Index(2**62 + whole, dtype="Int64")
    yield "bool", pd.Index(whole % 2 == 0)
    yield "boolean", pd.Index(whole % 2 == 0, dtype="boolean")
    text = [f"é{i}" for i in range(N)]
    yield "text", pd.Index(text)
    yield "text-objects", objects(text)
    yield "string", pd.Index(text, dtype="string")
    yield "mixed", objects([*text[:7], 3, 2.5, (1, "a"), dt.date(2020, 1, 1), b"x"])
    yield "tuples", objects((i, "a") for i in range(N))
    yield "bytes", objects(bytes([250 - i, 65]) for i in range(N))
    yield "decimals", objects(decimal.Decimal(i) / 10 for i in range(N))
    yield "uuids", objects(uuid.UUID(int=i) for i in range(N))
    yield "times", objects(dt.time(i, 30) for i in range(N))
    yield "dates", objects(dt.date(1500 + i, 1, 1) for i in range(N))
    yield "datetimes", objects(dt.datetime(2020, 1, 1 + i, 3) for i in range(N))
    yield "spans", objects(dt.timedelta(days=i, microseconds=1) for i in range(N))
    yield "timedeltas", pd.timedelta_range(0, periods=N, freq=pd.offsets.Hour(2))
    yield "centuries", pd.Index((whole * 10**10).astype("m8[s]"))
    yield "seconds", pd.Index((whole * 10**10).astype("M8[s]"))
    for name, zone in ZONES.items():  # Across a change of clocks.
        yield f"zone-{name}", pd.date_range("2020-03-25", periods=N, tz=zone)
    yield "weeks", pd.period_range("2001", periods=N, freq="W-WED")
    for name in STEPS.split():
        yield f"step-{name}", pd.date_range("2001", periods=N, freq=getattr(pd.offsets, name)(2))
    for name in PERIODS.split():
        yield f"period-{name}", pd.period_range("2001", periods=N, freq=getattr(pd.offsets, name)())
    yield "intervals", pd.interval_range(0, N, closed="left")
    yield "cut", pd.cut(np.linspace(0, 1, 50), N).categories
    days = pd.date_range("2020-03-25", periods=N + 1, tz="Europe/Paris")
    yield "time-intervals", pd.IntervalIndex.from_breaks(days)
    if importlib.util.find_spec("pyarrow"):
        yield "arrow-int", pd.Index(whole, dtype="int32[pyarrow]")
        yield "arrow-float", pd.Index(whole / 4, dtype="double[pyarrow]")
        yield "arrow-time", pd.Index(days[:N].tz_localize(None), dtype="timestamp[us][pyarrow]")


KINDS = dict(_kinds())


def data_with(levels=None, index=None, ordered=False):
    """Twelve rows, with a factor g that takes the first, second and last of `levels`."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(N, 2)), columns=["y", "x"])
    levels = pd.Index(list("abc")) if levels is None else levels.unique()
    codes = np.resize([len(levels) - 1, 0, 1], N)
    frame["g"] = pd.Categorical.from_codes(codes, levels, ordered)
    frame["y"] += codes == 0
    return frame if index is None else frame.set_axis(index)
