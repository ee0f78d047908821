"""Format 1 of the evaluation log, which docs/log.md describes: reading it, and the text of each line."""

import io
import json
import math
import os
import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.names import distinct

NAME, VERSION = "qnvar_jax evaluation log", 1
_WORDS = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_BLANK = "\ufeff \t\r\n\0"
_CUT_TOKEN = re.compile(r"|-|\.|[eE][-+]?|t|tr|tru|f|fa|fal|fals|n|nu|nul|\\?u[0-9a-f]{0,4}")
_MOST_LEVELS = 100  # Of nesting. A much deeper aux could be written, and then be too deep to read.


class Entry(NamedTuple):
    """One evaluation, in the user's variables and sign. One that failed has only a value, and any error's message."""

    x: np.ndarray
    value: float
    residuals: np.ndarray | None = None
    constraints: np.ndarray | None = None
    aux: Any = None
    error: str | None = None


class Contents(NamedTuple):
    """What a file holds.

    Attributes:
        problem: Its description, or None if the file is empty.
        outputs: An example of the residuals and a list with one for each constraint, once those are known.
        restart: How many entries come before the last restart.
        end: The byte after the last whole line.
        is_open: Whether that line lacks its newline.
        checksum: The `checksum_with` all whole lines.
    """

    problem: dict[str, Any] | None
    entries: list[Entry]
    outputs: Any
    restart: int
    end: int
    is_open: bool
    encoding: str
    checksum: int


def plain(value: Any, levels: int = _MOST_LEVELS) -> Any:
    """Return a value as strict JSON holds it. NaN and the infinities become words."""
    if levels < 0:
        raise ValueError(f"A log cannot hold a value that contains itself, or has over {_MOST_LEVELS} levels.")
    if isinstance(value, dict):
        return {key: plain(each, levels - 1) for key, each in value.items()}
    value = np.asanyarray(value).tolist() if hasattr(value, "__array__") else value
    if isinstance(value, list | tuple):
        return [plain(each, levels - 1) for each in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def checksum_with(checksum: int, line: str) -> int:
    """Extend a checksum by the text of a line, so that it does not depend on the encoding or the ends of lines."""
    return zlib.crc32(line.encode(errors="replace"), checksum)


def header_line(problem: dict[str, Any]) -> str:
    return json.dumps({"format": NAME, "version": VERSION, "problem": plain(problem)})


def entry_line(entry: Entry) -> str:
    """Leave out an aux that JSON cannot hold."""
    try:
        return json.dumps({name: plain(each) for name, each in entry._asdict().items() if each is not None})
    except Exception:  # Another library's array may raise anything when it is read.
        if entry.aux is None:
            raise
        return entry_line(entry._replace(aux=None))


def outputs_line(residuals: Any, constraints: list[Any]) -> str:
    return json.dumps({"outputs": {"residuals": _outline(residuals), "constraints": list(map(_outline, constraints))}})


RESTART_LINE = json.dumps({"restart": True})


def parse(data: bytes, path: Path) -> Contents:
    """Read a whole file. A torn last line is dropped, and any other fault raises ``ValueError``."""
    encoding = {b"\xff\xfe": "utf-16-le", b"\xfe\xff": "utf-16-be"}.get(data[:2], "utf-8")
    errors = "surrogateescape" if encoding == "utf-8" else "ignore"
    lines = io.StringIO(data.decode(encoding, errors), newline="").readlines()
    used = [index for index, line in enumerate(lines) if line.strip(_BLANK)]
    contents = Contents(
        problem=None, entries=[], outputs=None, restart=0, end=0, is_open=False, encoding=encoding, checksum=0
    )
    kept = 0
    checksum = 0
    for index in used:
        text = lines[index].strip(_BLANK)
        try:
            record = json.loads(text)
        except (ValueError, RecursionError):
            is_ours = contents.problem is not None or header_line({})[:40].startswith(text[:40])
            if index == used[-1] and is_ours and _is_torn(lines[index]):
                break
            record = None
        if contents.problem is None:
            contents = contents._replace(problem=_problem_of(record, path))
        else:
            try:
                contents = _with_record(contents, record)
            except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
                raise ValueError(f"Line {index + 1} of the log {path} is damaged. Mend it or delete it.") from None
        kept, checksum = index + 1, checksum_with(checksum, text)
    text = "".join(lines[:kept])
    is_open = kept > 0 and text[-1] not in "\r\n"
    return contents._replace(
        end=len(text.encode(encoding, errors)),
        is_open=is_open,
        encoding=encoding if kept else "utf-8",
        checksum=checksum,
    )


def read_log(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Return an evaluation log as a table: a dict of columns, with a row for each evaluation. It may be in use.

    The columns are each variable, ``value``, and any ``residuals[i]`` and ``constraints[i]``, which are NaN where an
    evaluation failed. If ``catch`` has caught any exception, ``error`` holds their messages.
    A variable whose name is taken, such as ``value``, gets a trailing underscore.
    ``pandas.DataFrame`` takes the table as it is, and so does the option ``evaluated``.
    """
    path = Path(path).expanduser()
    problem, entries, *_ = parse(path.read_bytes(), path)
    outputs = {"value": np.array([entry.value for entry in entries])}
    for field in ("residuals", "constraints"):
        rows = [getattr(entry, field) for entry in entries]
        blank = np.full(max((len(row) for row in rows if row is not None), default=0), np.nan)
        columns = np.transpose([blank if row is None else row for row in rows])
        outputs |= {f"{field}[{index}]": column for index, column in enumerate(columns)}
    if any(entry.error is not None for entry in entries):
        outputs["error"] = np.array([str(entry.error or "") for entry in entries])
    names = [] if problem is None else distinct(problem["variables"], outputs)
    points = np.reshape([entry.x for entry in entries], (len(entries), len(names)))
    return dict(zip(names, points.T, strict=True)) | outputs


def _is_torn(line: str) -> bool:
    """Return whether a last line that is no JSON comes from a write that broke off, and not from an edit.

    Such a write leaves the start of a record, to which an editor may add a newline, or else zeros or rubbish.
    """
    text, is_ended = line.strip(_BLANK), line.endswith(("\r", "\n"))
    try:
        if isinstance(json.JSONDecoder().raw_decode(text)[0], dict):  # A whole record, with something joined to it.
            return False
        is_start = False
    except json.JSONDecodeError as error:
        is_start = text[0] == "{" and bool(
            error.msg.startswith("Unterminated string") or _CUT_TOKEN.fullmatch(text, error.pos)
        )
    except (ValueError, RecursionError):
        return False
    return "\0" in line or (is_start and not is_ended if text.endswith("}") else is_start or not is_ended)


def _problem_of(record: Any, path: Path) -> dict[str, Any]:
    if not (isinstance(record, dict) and record.get("format") == NAME):
        raise ValueError(f"{path} is not an evaluation log, or its first line is damaged. Choose another file.")
    if type(record.get("version")) not in (int, float):
        raise ValueError(f"The first line of the log {path} is damaged: its version is no number.")
    if record["version"] != VERSION:
        raise ValueError(
            f"The log {path} has format version {record.get('version')!r}, and this release reads only {VERSION}. "
            "Upgrade qnvar_jax."
        )
    problem = record.get("problem")
    names = problem.get("variables") if isinstance(problem, dict) else None
    if not (problem and isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"The first line of the log {path} is damaged.")
    return problem


def _with_record(contents: Contents, record: Any) -> Contents:
    if "outputs" in record:
        outputs = record["outputs"]
        return contents._replace(outputs=(_example(outputs["residuals"]), list(map(_example, outputs["constraints"]))))
    if "restart" in record:
        return contents._replace(restart=len(contents.entries))
    assert contents.problem is not None
    is_whole = contents.outputs is not None and ("residuals" in record or "constraints" in record)
    sizes = [sum(map(np.size, jax.tree.leaves(part))) for part in contents.outputs] if is_whole else [0, 0]
    parts = (_numbers(record.get(field, []), size) for field, size in zip(Entry._fields[2:4], sizes, strict=True))
    x, value = _numbers(record["x"], len(contents.problem["variables"])), _number(record["value"])
    residuals, constraints = (part if part.size else None for part in parts)
    contents.entries.append(
        Entry(
            x=x,
            value=value,
            residuals=residuals,
            constraints=constraints,
            aux=record.get("aux"),
            error=record.get("error"),
        )
    )
    return contents


def _number(value: Any) -> float:
    return float(value) if type(value) in (int, float) else _WORDS[value]


def _numbers(values: Any, size: int) -> np.ndarray:
    if type(values) is not list or len(values) != size:
        raise ValueError
    return np.array(list(map(_number, values)))


def _outline(tree: Any) -> Any:
    """Describe the structure and shapes of some outputs. Any container but a dict of names counts as a tuple."""
    if tree is None:
        return None
    if hasattr(tree, "shape"):
        return {"shape": list(tree.shape)}
    if type(tree) is dict and all(isinstance(key, str) for key in tree):
        return {"dict": {key: _outline(each) for key, each in tree.items()}}
    children = jax.tree.leaves(tree, is_leaf=lambda node: node is not tree)
    return {"list" if type(tree) is list else "tuple": list(map(_outline, children))}


def _example(outline: Any) -> Any:
    if outline is None:
        return None
    ((kind, content),) = outline.items()
    if kind == "dict":
        return {key: _example(each) for key, each in content.items()}
    return np.zeros(content) if kind == "shape" else {"list": list, "tuple": tuple}[kind](map(_example, content))
