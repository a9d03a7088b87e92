"""`{name}` in a command's arguments and input files."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Any

from vigf_torch.errors import InputError, suggestion

WORD = r"[^\W\d][\w -]*"
# Close enough for a slip of the finger, and too close for x3 to resemble x1.
RESEMBLANCE = 0.8


class Placeholders:
    """Fills `{name}` and `{name:format}`. Other braces are the input file's own, and are left alone.

    `${name}` is left alone too, and `{{name}}` gives a literal `{name}`.

    Args:
        inputs: The simulator's inputs.
        others: More names, which need not be used.
    """

    def __init__(self, inputs: Iterable[str], others: Iterable[str]) -> None:
        self.inputs = list(inputs)
        self.names = [*self.inputs, *others]
        known = "|".join(map(re.escape, sorted(self.names, key=len, reverse=True)))
        self._pattern = re.compile(
            rf"\{{\{{(?P<escaped>{known}|{WORD})\}}\}}"
            rf"|(?<!\$)\{{(?P<name>{known}|{WORD})(?::(?P<format>[^{{}}\n]*))?\}}"
        )

    def fill(self, text: str, values: Mapping[str, Any]) -> str:
        def filled(match: re.Match[str]) -> str:
            if match["name"] in values:
                return format(values[match["name"]], match["format"] or "")
            if match["escaped"] and self._claims(match["escaped"], match):
                return match[0][1:-1]
            return match[0]

        return self._pattern.sub(filled, text)

    def check(self, texts: Iterable[tuple[str, str]], example: Mapping[str, Any]) -> list[str]:
        """Refuse a mistyped placeholder in any of the `(where, text)`. Returns the inputs that none uses."""
        found = [
            (where, match) for where, text in texts for match in self._pattern.finditer(text) if match["name"]
        ]
        unused = [name for name in self.inputs if all(match["name"] != name for _, match in found)]
        for where, match in found:
            name = match["name"]
            if name in example:
                try:
                    self.fill(match[0], example)
                except ValueError as error:
                    raise InputError(
                        f"{_place(where, match)}: {error}. A format looks like {{{name}:12.5E}}."
                    ) from None
            elif self._claims(name, match):
                raise InputError(
                    f"{_place(where, match)} is not an input. {suggestion(name, self.inputs)} "
                    f"To keep it as text, write {{{{{name}}}}}."
                )
        for where, match in found:
            if unused and match["name"] not in example and match["name"].isidentifier():
                raise InputError(
                    f"{_place(where, match)} is not an input, and {{{unused[0]}}} stands nowhere. "
                    "If that is as meant, name it in a comment."
                )
        return unused

    def _claims(self, word: str, match: re.Match[str]) -> bool:
        """Whether the word would be taken for a placeholder: it is a name, is like one, or stands alone."""
        lowered = [name.lower() for name in self.inputs]
        return (
            word in self.names
            or (word.isidentifier() and match[0] == match.string)
            or bool(difflib.get_close_matches(word.strip().lower(), lowered, cutoff=RESEMBLANCE))
        )


def _place(where: str, match: re.Match[str]) -> str:
    if "\n" in match.string:
        line = match.string.count("\n", 0, match.start()) + 1
        where = f"{where}, line {line}"
    return f"{where}: {match[0]}"
