"""A monitor as JSON. Changing its fields, or what the core's state means, makes a new version."""

import dataclasses
import datetime
import hashlib
import json
import os
import re
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import Clock
from jaxnsts._data.labels import label_at
from jaxnsts._data.levels import are_tuples, levels_of, tuples
from jaxnsts._procedures.monitoring.allowed import check_formula
from jaxnsts._procedures.monitoring.model import MonitoredModel
from jaxnsts._procedures.monitoring.watch import Tally, Watch
from jaxnsts._solvers.losses import Loss
from jaxnsts.core._monitoring.baseline import LOSSES
from jaxnsts.core._monitoring.monitor import state_shapes

FORMAT, VERSION = "jaxnsts monitor", 1


def encode(watch: Watch) -> str:
    """The file's text."""
    model, loss = dataclasses.asdict(watch.model), watch.settings["loss"]
    model["clock"]["zone"] = _zone_name(watch.model.clock.zone)
    marked = pd.Index(list(watch.marks.values()), tupleize_cols=False)
    record = {
        "model": model,
        "settings": watch.settings | {"loss": {"kind": type(loss).__name__} | vars(loss)},
        "columns": watch.columns,
        "marks": {"names": list(watch.marks), "labels": _column_record(marked)},
        "moved": watch.moved,
        "tally": watch.tally._asdict(),
        "state": watch.state
        and {k: np.asarray(v).tolist() for k, v in _named(watch.state).items()},
    } | {name: _table_record(getattr(watch, name)) for name in ("table", "history", "trail")}
    head = {"format": FORMAT, "version": VERSION, "sha256": checksum(record)}
    return json.dumps(head | record, allow_nan=False) + "\n"


def checksum(record: dict[str, Any]) -> str:
    """Of the contents, whatever their layout. It shows damage, but anyone can recompute it."""
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


def decode_loss(kind: str, **parameters: Any) -> Loss:
    """One of the losses that a monitor takes."""
    return {loss.__name__: loss for loss in LOSSES}[kind](**parameters)


def decode(record: dict[str, Any], settings: dict[str, Any]) -> Watch:
    """The monitor in a file's contents. Nothing is evaluated."""
    table, history, trail = (_table(record[name]) for name in ("table", "history", "trail"))
    clock = record["model"]["clock"]
    clock = Clock(**clock | {"zone": _zone(clock["zone"]), "rows": None})
    model, columns = MonitoredModel(**record["model"] | {"clock": clock}), record["columns"]
    if model.formula is not None:
        check_formula(model.formula, table.columns)
    labels, p = _column(record["marks"]["labels"]), len(columns)
    marks = {name: label_at(labels, i) for i, name in enumerate(record["marks"]["names"])}
    state = record["state"]
    if state is not None:
        shapes = state_shapes(p, settings["loss"])
        leaves = [np.array(state[k], v.dtype).reshape(v.shape) for k, v in _named(shapes).items()]
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            raise ValueError("its state is not finite")
        state = jax.tree.unflatten(jax.tree.structure(shapes), leaves)
    if (history.shape[1], trail.shape[1]) != (p + 1, p + 2) or len(table) <= model.reach:
        raise ValueError("its tables do not fit its model")
    moved, tally = record["moved"] and tuple(record["moved"]), Tally(**record["tally"])
    return Watch(model, settings, table, history, columns, state, trail, marks, tally, moved)


def _named(state: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): v for path, v in leaves}


def _table_record(table: pd.DataFrame) -> dict[str, Any]:
    columns = [_column_record(pd.Index(each, dtype=each.dtype)) for _, each in table.items()]
    return {"labels": _column_record(table.index), "columns": columns}


def _table(record: dict[str, Any]) -> pd.DataFrame:
    columns = {
        each.name: pd.Series(each, dtype=each.dtype) for each in map(_column, record["columns"])
    }
    return pd.DataFrame(columns).set_axis(_column(record["labels"]))


def _column_record(column: pd.Index) -> dict[str, Any]:
    kind: dict[str, Any]
    if isinstance(column, pd.PeriodIndex):
        kind, values = {"kind": "period", "freq": column.freqstr}, column.asi8.tolist()
    elif isinstance(column, pd.DatetimeIndex):
        kind = {"kind": "date", "zone": _zone_name(column.tz)}
        values = [each.isoformat() for each in column]
    elif are_tuples(column):
        kind, values = {"kind": "tuple"}, [*map(_column_record, levels_of(column))]
    elif column.inferred_type == "date":
        kind, values = {"kind": "day"}, [each.isoformat() for each in column]
    elif column.dtype.kind == "f":
        # JSON has no NaN or infinity, so they go as text.
        kind, values = (
            {"kind": "number"},
            [v if np.isfinite(v) else str(v) for v in column.tolist()],
        )
    else:
        kind = {"kind": "integer" if column.dtype.kind == "i" else "text"}
        values = [None if pd.isna(each) else each for each in column.tolist()]
    return {"name": column.name, **kind, "values": values}


def _column(record: dict[str, Any]) -> pd.Index:
    kind, values = record["kind"], record["values"]
    if kind == "period":
        column = pd.PeriodIndex.from_ordinals(values, freq=record["freq"])
    elif kind == "date":
        zone = _zone(record["zone"])
        column = pd.to_datetime(values, format="ISO8601", utc=True).tz_convert(zone)
    elif kind == "tuple":
        column = tuples([*map(_column, values)], None)
    elif kind == "day":
        column = pd.Index([*map(datetime.date.fromisoformat, values)])
    else:
        dtype = {"number": float, "integer": np.int64, "text": object}[kind]
        column = pd.Index(np.array(values, dtype), dtype=dtype)
    return column.rename(record["name"])


def _zone_name(zone: Any) -> str | None:
    """A fixed offset, or the zone's key in the standard database, whichever library made it."""
    if zone is None:
        return None
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    # dateutil knows only the file that it read, which for the machine's own zone is a link.
    file = getattr(zone, "_filename", str(zone))
    name = (os.path.realpath(file) if file.endswith("localtime") else file).split("zoneinfo/")[-1]
    _zone(name)
    return name


def _zone(name: str | None) -> Any:
    # pandas would take "dateutil/..." as the path of a file.
    if name is not None and not re.fullmatch(r"(?!dateutil)\w[\w+:/-]*", name):
        raise InputError(
            f"the time zone {name} has no standard name; give the labels one, as with "
            "tz_convert('Europe/Paris')"
        )
    return name and pd.DatetimeTZDtype(tz=name).tz
