"""Files that are replaced whole or not at all: checkpoints, tables and JSON."""

import csv
import io
import json
import logging
import os
import pickle
import re
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchmpo.errors import InputError
from torchmpo.migrations import FORMAT_VERSION, migrated

CHECKPOINTS = ("checkpoint.pt", "checkpoint.previous.pt")
FORMULA = re.compile(
    r"'*(\s*[=@]|\s*[-+].*[(|!])", re.DOTALL
)  # text that a spreadsheet would evaluate, or that escaped
log = logging.getLogger("torchmpo")


def write_whole(path: Path, data: bytes, keep_as: Path | None = None) -> None:
    """Replace `path` by `data`. The old file is not touched until the new one is safely on the disk."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
    except OSError:
        partial.unlink(missing_ok=True)
        raise
    if keep_as is not None and path.exists():
        path.replace(keep_as)
    partial.replace(path)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write `content`, headed by the format version."""
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION, **content}, indent=2, default=str).encode() + b"\n")


def read_json(path: Path) -> dict[str, Any]:
    """Read what `write_json` wrote."""
    try:
        return current_format(json.loads(path.read_bytes()), path)
    except (OSError, json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError) as error:
        raise InputError(f"Cannot read {path}, so this is not a run's folder, or is a damaged one: {error}") from None


def csv_lines(rows: Iterable[Sequence[Any]]) -> bytes:
    """Return the rows as CSV. Floats keep all their digits. An apostrophe keeps text from being read as a formula."""
    lines = []
    for row in rows:
        text = io.StringIO()  # the writer quotes a carriage return only if its own lines end with one
        csv.writer(text).writerow(f"'{each}" if isinstance(each, str) and FORMULA.match(each) else each for each in row)
        lines.append(text.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines).encode()


def read_table(path: Path) -> dict[str, np.ndarray]:
    """Return the columns of a numeric CSV file. A last line that a crash cut short is left out."""
    try:
        text = path.read_bytes().decode("utf-8-sig")
        header, *rows = csv.reader(io.StringIO(text[: max(text.rfind("\n"), text.rfind("\r")) + 1], newline=""))
        header = [each.removeprefix("'") if FORMULA.match(each) else each for each in header]
        return dict(zip(header, np.array(rows, dtype=float).reshape(-1, len(header)).T, strict=True))
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the table {path}: {error}") from None


def serialised(content: dict[str, Any]) -> bytes:
    """Return tensors and plain values as the bytes of a file, headed by the format version."""
    import torch

    buffer = io.BytesIO()
    torch.save(plain({"format_version": FORMAT_VERSION, **content}), buffer)
    return buffer.getvalue()


def read_saved(path: Path) -> dict[str, Any] | None:
    """Return what `serialised` wrote, or None if the file is damaged."""
    import torch

    try:
        with zipfile.ZipFile(path) as archive:  # torch.load does not verify the checksums
            if archive.testzip() is not None:
                return None
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError):
        return None
    return current_format(content, path)


def save_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    """Write a checkpoint, and keep the one before."""
    write_whole(folder / CHECKPOINTS[0], serialised(content), keep_as=folder / CHECKPOINTS[1])


def load_checkpoint(folder: Path) -> dict[str, Any] | None:
    """Return the newest checkpoint that is whole, or None if the run never wrote one."""
    present = [folder / name for name in CHECKPOINTS if (folder / name).exists()]
    for path in present:
        if (content := read_saved(path)) is None:
            continue
        if path.name != CHECKPOINTS[0]:
            log.warning(f"{folder / CHECKPOINTS[0]} is damaged or missing: falling back to the previous checkpoint.")
        return content
    if present:
        raise InputError(f"Every checkpoint in {folder} is damaged. Its table is as it was; run again in a new folder.")
    return None


def current_format(content: dict[str, Any], path: Path | str) -> dict[str, Any]:
    """Return the content in today's format."""
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has the format {content['format_version']}, from a newer torchmpo. Upgrade to read it."
        )
    return migrated(content)


def plain(value: Any) -> Any:
    """Return nested containers with NumPy's numbers and strings as Python's, which `weights_only` can load."""
    if isinstance(value, dict):
        return {plain(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value
