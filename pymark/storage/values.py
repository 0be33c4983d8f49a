"""Single values as strict JSON. What JSON lacks is written `{"$": kind, "value": ...}`."""

import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd


class UnstorableError(Exception):
    """The format has no way to write something. The message says what."""


def is_plain(dtype: object) -> bool:
    """Whether `write_plain` can write an array of this type."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufmM" and dtype.itemsize <= 8


def write_plain(array: Any) -> Any:
    """Numbers as they are, with null for NaN and text for infinities; dates as ISO text; durations as counts."""
    array = np.asarray(array)
    if array.dtype.kind == "M":
        return np.datetime_as_string(array).tolist()
    if array.dtype.kind == "m":
        return array.astype(np.int64).tolist()
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        items = array.astype(object)
        items[np.isnan(array)], items[array == np.inf], items[array == -np.inf] = None, "inf", "-inf"
        return items.tolist()
    return array.tolist()


def read_plain(items: Any, dtype: str = "float64") -> np.ndarray:
    if not is_plain(np.dtype(dtype)):  # a type such as U1000000000 would ask for gigabytes
        raise ValueError(f"an array of type {dtype}")
    if np.dtype(dtype).kind == "m":
        return np.array(items, dtype=np.int64).astype(dtype)
    return np.array(items, dtype=object).astype(dtype) if np.dtype(dtype).kind == "f" else np.array(items, dtype=dtype)


def write_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or else its seconds ahead of UTC."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is None:
        raise UnstorableError("a time zone without a name")
    return offset.total_seconds()


def read_zone(zone: str | float) -> str | dt.tzinfo:
    return zone if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))


def _write_datetime(moment: dt.datetime) -> list[Any]:
    return [moment.replace(tzinfo=None).isoformat(), moment.fold, write_zone(moment.tzinfo)]


def _read_datetime(parts: list[Any]) -> dt.datetime:
    text, fold, stored_zone = parts
    zone = None if stored_zone is None else read_zone(stored_zone)
    return dt.datetime.fromisoformat(text).replace(fold=fold, tzinfo=ZoneInfo(zone) if isinstance(zone, str) else zone)


def _read_timestamp(parts: list[Any]) -> pd.Timestamp:
    moment = pd.Timestamp(read_value(parts[0]))
    return moment if parts[1] is None else moment.tz_localize("UTC").tz_convert(read_zone(parts[1]))


def _write_each(items: Any) -> list[Any]:
    return [write_value(item) for item in items]


# Each kind's name in a file, its type, how to write it and how to read it. Names are part of the format.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "float": (float, repr, float),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "tuple": (tuple, _write_each, lambda items: tuple(read_value(items))),
    "set": (set, _write_each, lambda items: set(read_value(items))),
    "dict": (dict, lambda d: _write_each(map(list, d.items())), lambda pairs: dict(read_value(pairs))),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "fraction": (Fraction, str, lambda text: Fraction(*map(int, text.split("/")))),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "datetime": (dt.datetime, _write_datetime, _read_datetime),
    "timedelta": (dt.timedelta, lambda t: [t.days, t.seconds, t.microseconds], lambda parts: dt.timedelta(*parts)),
    "Timestamp": (pd.Timestamp, lambda t: [write_value(t.to_datetime64()), write_zone(t.tz)], _read_timestamp),
    "Timedelta": (pd.Timedelta, lambda t: write_value(t.to_timedelta64()), lambda t: pd.Timedelta(read_value(t))),
    "Period": (pd.Period, lambda p: [p.ordinal, p.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "Interval": (
        pd.Interval,
        lambda i: _write_each([i.left, i.right, i.closed]),
        lambda i: pd.Interval(*read_value(i)),
    ),
}
_NAMES = {kind[0]: name for name, kind in _KINDS.items()}


def write_value(value: Any) -> Any:
    kind = type(value)  # exactly: a subclass may hold more than its parent's form keeps
    if value is None or kind in (str, bool, int) or (kind is float and math.isfinite(value)):
        return value
    if kind is np.str_:
        return str(value)
    if kind is list:
        return _write_each(value)
    if kind is dict and all(type(key) is str and key != "$" for key in value):
        return {key: write_value(item) for key, item in value.items()}
    if (kind is np.ndarray or isinstance(value, np.generic)) and is_plain(value.dtype):
        return {"$": "numpy", "dtype": value.dtype.name, "value": write_plain(value)}
    if kind not in _NAMES:
        raise UnstorableError(f"values of type {kind.__name__}")
    return {"$": _NAMES[kind], "value": _KINDS[_NAMES[kind]][1](value)}


def read_value(stored: Any) -> Any:
    if isinstance(stored, list):
        return [read_value(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    if "$" not in stored:
        return {key: read_value(item) for key, item in stored.items()}
    if stored["$"] == "numpy":
        return read_plain(stored["value"], stored["dtype"])[()]
    return _KINDS[stored["$"]][2](stored["value"])
