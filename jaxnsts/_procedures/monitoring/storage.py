"""Load a saved monitor."""

import json
import os
from pathlib import Path

from jaxnsts._base.errors import InputError
from jaxnsts._data.syntax import first_line
from jaxnsts._procedures.monitoring.atomic import check_path
from jaxnsts._procedures.monitoring.result import MonitorResult, result_of
from jaxnsts._procedures.monitoring.start import check_settings
from jaxnsts._procedures.monitoring.state_file import FORMAT, VERSION, checksum, decode, decode_loss
from jaxnsts._runtime.run import in_float64


@in_float64
def load_monitor(path: str | os.PathLike) -> MonitorResult:
    """The monitor that ``save`` wrote to ``path``.

    A file that is damaged, is of a later format, or whose formula holds anything but column names,
    arithmetic and the documented helpers, is an ``InputError``.

    Examples
    --------
    >>> import tempfile
    >>> import jaxnsts as nsts
    >>> nile = nsts.datasets.nile()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     nsts.monitor("flow ~ 1", nile[:25], time="year").save(f"{folder}/watch.json")
    ...     watch = nsts.load_monitor(f"{folder}/watch.json")
    >>> watch.update(nile).break_label
    1898
    """
    check_path(path)
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the state file {path}: {error.strerror}") from error
    try:
        record = json.loads(content)
        if not isinstance(record, dict) or record.pop("format", None) != FORMAT:
            raise ValueError("it is not a monitor's state")
        version = record.pop("version")
        if version <= VERSION:
            if version != VERSION or record.pop("sha256") != checksum(record):
                raise ValueError("its contents do not match its checksum")
            given = record["settings"]
            settings = check_settings(**given | {"loss": decode_loss(**given["loss"])})
            return result_of(decode(record, settings))
    except Exception as error:  # a file can hold anything, and so raise anything
        raise InputError(
            f"the state file {path} is damaged: {first_line(error)}. Restore a copy, or start a "
            "new monitor"
        ) from error
    raise InputError(
        f"the state file {path} has version {version} of the format, and this jaxnsts reads up to "
        f"version {VERSION}; upgrade jaxnsts"
    )
