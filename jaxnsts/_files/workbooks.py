"""Read one sheet of a workbook as rows of text, so that it is treated like a text file.

calamine ends the whole process when it cannot allocate, and two cells far apart, or a long text
that stands in every cell, can make it ask for gigabytes. So ``sheets`` runs in a process of its
own, with memory and time in proportion to the file.
"""

import os
import pickle
import subprocess
import sys

from jaxnsts._base.errors import InputError
from jaxnsts._files.cells import Cells
from jaxnsts._files.layout import find_table
from jaxnsts._files.request import LIMITS, Request, check_size


def read_workbook(data: bytes, size: int, request: Request) -> Cells:
    """The table in the one sheet with data, or in the one asked for. ``size`` is unpacked."""
    too_much = InputError(
        "the workbook is damaged, or too large for its size on disk (a stray cell far from the "
        "table can cause this); save the table as CSV"
    )
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", "jaxnsts._files.sheets"],
            input=pickle.dumps((data, request, LIMITS, 2**30 + 40 * size)),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            timeout=60 + size / 1e5,
        )
    except subprocess.TimeoutExpired as error:
        raise too_much from error
    if b"ModuleNotFoundError" in child.stderr:
        raise ImportError(child.stderr.decode(errors="replace").splitlines()[-1])
    if child.returncode:
        raise too_much
    answer = pickle.loads(child.stdout)
    if isinstance(answer, str):
        raise InputError(answer)
    rows, request.notes = answer
    width = max((len(cells) for _, cells in rows), default=0)
    check_size(columns=width, cells=width * sum(bool(cells) for _, cells in rows))
    padded = ((line, cells and cells + [""] * (width - len(cells))) for line, cells in rows)
    return find_table(padded, None, request)
