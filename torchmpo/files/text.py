"""Read TOML as people save it: any common encoding and line ending, and the characters that editors slip in."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from torchmpo import limits
from torchmpo.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)""")
LOOKALIKES = str.maketrans(
    dict.fromkeys("−–", "-") | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ") | dict.fromkeys("\u200b\ufeff\x1a", "")
)
HINTS = {
    "```": "It is a Markdown fence; remove it.",
    "[“”„‘’«»]": 'It has curly quotes; write straight ones (").',
    r"=\s*[-+]?\d+,\d": "It seems to have a decimal comma; write a point, as in 0.5.",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "A number needs a digit on both sides of its point, as in 0.5 and 1.0.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in small letters.",
    r"=\s*\[?\s*[-+]?[A-Za-z_]": 'A word needs quotes, as in op = "x"; expressions are not evaluated.',
}


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's tables. An error names the line and, where it can, the cause."""
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.FILE_BYTES // 2**20} MiB for a run file.")
    text = _plain(_decoded(data, path))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        lines, found = text.split("\n"), re.search(r"line (\d+)", str(error))
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        code = STRING_OR_COMMENT.sub('""', lines[number - 1])
        cause = next((hint for pattern, hint in HINTS.items() if re.search(pattern, code)), f"{error}.")
        raise InputError(f"{path}, line {number}: {lines[number - 1].strip()[:100]}\n{cause}") from None


def parse_value(text: str) -> Any:
    """Return the TOML value that `text` spells; a bare word is a string."""
    try:
        return tomllib.loads(f"value = {_plain(text)}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _decoded(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:4]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"{path} is not a text file, or is cut short. Save it as UTF-8.") from None
    # Code pages differ only beyond ASCII, where a comment is ignored and anything else is refused by name.
    return data.decode("cp1252", errors="replace")


def _plain(text: str) -> str:
    """Return the text with Unix line ends, no comments, and plain minus signs and spaces outside the strings."""
    parts = STRING_OR_COMMENT.split(re.sub(r"\r+\n?", "\n", text))
    parts[::2] = [part.translate(LOOKALIKES) for part in parts[::2]]
    return "".join(part for part in parts if not part.startswith("#"))
