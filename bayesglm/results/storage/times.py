"""Time zones and frequencies, by names that every supported pandas can read.

Neither changes which instants an index holds. So a zone that has no portable name, or that the
reader's machine lacks, becomes UTC.
"""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from typing import Any

import dateutil.tz
import pandas as pd

_KEY = r"[\w+-]+(?:/[\w+-]+)*"  # No dots and no root, so a name cannot point at any other file.
#: pandas 2.2 renamed these units, and pandas 3 refuses the old names.
_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
#: It did the same to these steps between timestamps, but not to the periods of the same names.
_STEPS = {"A": "YE", "Y": "YE", "AS": "YS", "BA": "BYE", "BAS": "BYS", "BH": "bh", "CBH": "cbh"}
_STEPS |= {name: name + "E" for name in ("M", "Q", "BM", "BQ", "SM", "CBM")}


def zone_name(zone: datetime.tzinfo | None) -> str | int | None:
    """Give a zone's text, or the seconds of a fixed offset from the standard library."""
    if isinstance(zone, datetime.timezone):
        return int(zone.utcoffset(None).total_seconds())
    if isinstance(zone, dateutil.tz.tzfile):
        return repr(zone)
    return None if zone is None else str(zone)


def read_zone(name: str | int) -> Any:
    if isinstance(name, int):
        return datetime.timezone(datetime.timedelta(seconds=name))
    if name == "tzutc()":
        return dateutil.tz.tzutc()
    if found := re.fullmatch(r"pytz.FixedOffset\((-?\d+)\)", name):
        return read_zone(60 * int(found[1]))
    if found := re.fullmatch(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)", name):
        return dateutil.tz.tzoffset(found[1], int(found[2]))
    names = [name] if re.fullmatch(rf"{_KEY}|UTC[+-]\d\d:\d\d|tzlocal\(\)", name) else []
    if found := re.fullmatch(rf"tzfile\('(?:.*zoneinfo/)?({_KEY})'\)", name):
        names = [f"dateutil/{found[1]}", found[1]]  # An old pandas cannot use a new dateutil's.
    for candidate in names:
        with suppress(AttributeError, LookupError, OSError, TypeError, ValueError):
            if zone := pd.DatetimeIndex(["2000"], tz=candidate).tz:
                return zone
    return datetime.timezone.utc


def read_frequency(name: str, period: bool) -> str:
    """Give this pandas' spelling of a frequency, whichever pandas wrote it."""
    renamed = _UNITS if period else _UNITS | _STEPS
    if tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2):
        renamed = {new: old for old, new in renamed.items()}
    return re.sub(r"^(-?\d*)([A-Za-z]+)", lambda m: m[1] + renamed.get(m[2], m[2]), name)
