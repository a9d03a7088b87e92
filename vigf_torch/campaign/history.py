"""The record of a change to a campaign."""

from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from vigf_torch.support.arrays import are_equal, from_json, to_json

# After one of these, what was fitted to choose the next run no longer holds.
UNSETTLING = ("amend", "reread", "exclude", "include", "revise")


class Change(NamedTuple):
    """One change to a run or to the settings.

    Attributes:
        time: When it was made, in UTC.
        action: `"amend"`, `"exclude"`, `"include"`, `"retry"`, `"revise"` or `"reread"`. It is `"tell"` for a
            result that replaced a failure, filled a gap or was rejected, `"simulator"` for a change in
            that, and `"repeat"` for a run that an edited simulator made again with another result.
        run: The id of the run, or None.
        old: What changed, by name, as it was.
        new: The same, as it became.
    """

    time: datetime
    action: str
    run: int | None
    old: dict[str, Any]
    new: dict[str, Any]

    @classmethod
    def now(cls, action: str, run: int | None, old: dict[str, Any], new: dict[str, Any]) -> Self:
        """Of the values that differ, and just as it will be read back."""
        keys = [key for key in {**old, **new} if not are_equal(old.get(key), new.get(key))]
        old, new = ({key: each.get(key) for key in keys} for each in (old, new))
        return cls.parse(cls(datetime.now(UTC), action, run, old, new).text())

    @classmethod
    def parse(cls, text: str) -> Self:
        fields = from_json(text)
        return cls(**fields | {"time": datetime.fromisoformat(fields["time"])})

    def text(self) -> str:
        return to_json(self._asdict() | {"time": self.time.isoformat()})
