"""Reads TOML from any editor, and says what is wrong with it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from vigf_torch.errors import InputError
from vigf_torch.options import MAX_STUDY_BYTES
from vigf_torch.tables.files import is_undecoded, legible, read_text

SHOWN_CHARACTERS = 120
# What a line that does not parse may hold, and the mend. The first that fits is given.
MENDS = {
    "[“”‘’]": "Use straight quotes.",
    "[\u00a0\u202f\u200b\u3000]": "It has an invisible character or a no-break space. Type the line again.",
    r'"[^"]*\\': "Put a Windows path or a pattern in 'single quotes', where a backslash is plain text.",
    r"=\s*(#.*)?$": "Give the key a value, or remove it.",
    r"=\s*[+-]?\d+,\d": "Write numbers with a decimal point, and no commas.",
    r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d)|[\d.]+[dD])": "Write numbers as in 0.5, 5.0 or 1e-3.",
    r"=\s*(True|False)\b": "Write true and false in small letters.",
    r"=\s*\(": "Write a range as { low = 0, high = 1 }.",
    r"^\s*(?![\"'\[])[^=]*([^\w\s.-]|[^\x00-\x7f]|\w\s+\w)[^=]*=": "Put the name in quotes.",
    r"=\s*[A-Za-z./]": "Put text in quotes.",
    r"^\s*\w+\s*:": "Write key = value.",
}


def read_toml(path: Path) -> dict[str, Any]:
    text = re.sub(r"(?m)^```\w*[ \t]*$", "", read_text(path, MAX_STUDY_BYTES))  # As pasted from a page.
    lines = text.split("\n")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_explained(path, lines, str(error))) from None
    if is_undecoded(json.dumps(content, ensure_ascii=False, default=str)):  # In a comment it does no harm.
        number = next(
            (
                n
                for n, line in enumerate(lines, 1)
                if is_undecoded(line.partition(" #")[0]) and not line.lstrip().startswith("#")
            ),
            1,
        )
        raise InputError(
            f"{path}, line {number}: {_shown(lines[number - 1])} is in a code page that the file does not "
            "name. Save the file as UTF-8."
        )
    return content


def _explained(path: Path, lines: list[str], cause: str) -> str:
    cause, _, place = cause.partition(" (at ")
    found = re.match(r"line (\d+)", place)
    number = int(found[1]) if found else len("\n".join(lines).rstrip().split("\n"))
    line = lines[number - 1][:SHOWN_CHARACTERS]
    if cause.startswith(("Cannot", "Duplicate")):
        mend = "It is given twice."
    elif is_undecoded(line.partition("#")[0]):
        mend = "Save the file as UTF-8."
    else:
        mend = next((mend for pattern, mend in MENDS.items() if re.search(pattern, line)), "")
    return f"{path}, line {number}: {cause}, in {_shown(line)}. {mend}".strip()


def _shown(line: str) -> str:
    return f"`{legible(line.strip()[:SHOWN_CHARACTERS])}`"
