"""Takes checked fields out of what was read."""

import dataclasses
import json
import math
from typing import Any

from uniopsd.errors import UserError
from uniopsd.files.cells import PrintedArray, structure_in
from uniopsd.files.paths import PathLike


def _shown(value: Any) -> str:
    return json.dumps(value, default=repr)[:60]


@dataclasses.dataclass(frozen=True, slots=True)
class Record:
    """A JSON object whose accessors name the file, line and field of anything amiss."""

    data: dict[str, Any]
    where: str

    def error(self, field: str, problem: str) -> UserError:
        return UserError(f"{self.where}: field '{field}' {problem}.")

    def get(self, field: str, kind: Any, expected: str) -> Any:
        """The field, which must be an instance of `kind`; `expected` says so in words."""
        if field not in self.data:
            raise self.error(field, f"is missing. Add it as {expected}")
        value = self.data[field]
        if not isinstance(value, kind) or (isinstance(value, bool) and kind is not bool):
            raise self.error(field, f"must be {expected}, not {_shown(value)}")
        return value

    def structure(self, field: str) -> Any:
        """The field, or None. Data sets keep lists and objects as text, which this reads."""
        try:
            return structure_in(self.data.get(field))
        except PrintedArray as problem:
            raise self.error(field, str(problem)) from None

    def text(self, field: str) -> str:
        return self.get(field, str, "a string")

    def identifier(self, field: str) -> str:
        """An id saved as a string or as a number: 7, 7.0 and "7" are the same."""
        value = self.get(field, str | int | float, "a string or a number")
        if isinstance(value, float):
            value = int(value) if self.number(field).is_integer() else value
        return str(value)

    def number(self, field: str) -> float:
        return self._finite(field, self.get(field, int | float, "a number"))

    def numbers(self, field: str) -> list[float]:
        values = self.get(field, list, "a list of numbers")
        # Rows hold hundreds of floats each, so the usual case is settled without a loop.
        if set(map(type, values)) == {float} and math.isfinite(sum(values)):
            return list(values)
        return [self._finite(field, value) for value in values]

    def flags(self, field: str) -> list[bool]:
        """A mask saved as true and false, or as 1 and 0."""
        values = self.get(field, list, "a list of true and false")
        if not all(value in (0, 1) for value in values):
            raise self.error(field, "must hold only true and false")
        return list(map(bool, values))

    def texts(self, field: str) -> list[str]:
        values = self.get(field, list, "a list of strings")
        if not all(isinstance(value, str) for value in values):
            raise self.error(field, "must hold only strings")
        return values

    def _finite(self, field: str, value: Any) -> float:
        if type(value) is int and abs(value) < 1e300:
            return float(value)
        if type(value) is float and math.isfinite(value):
            return value
        raise self.error(field, f"must hold finite numbers, not {_shown(value)}")


def as_record(value: Any, where: str) -> Record:
    """`value` as a record, if it is a JSON object."""
    if not isinstance(value, dict):
        raise UserError(f"{where}: expected a JSON object, not {_shown(value)}.")
    return Record(value, where)


def check_format(found: Any, supported: int, what: PathLike) -> None:
    """Refuses a stored thing whose format version this release does not know."""
    if type(found) is not int:
        raise UserError(f"{what} has no format version, so uniopsd did not write it.")
    if found > supported:
        raise UserError(
            f"{what} has format version {found}, and this release reads up to {supported}. "
            "Upgrade uniopsd to open it."
        )
