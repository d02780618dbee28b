"""JSON files, and versioned formats whose content is checked against a pydantic class."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import ValidationError

from ...model.spec.calibration import Record
from ...model.spec.errors import MultipulseError
from .output import Location, new_file
from .text_files import read_text

_MOST_MEGABYTES = 2000

Json = Mapping[str, "Json"] | Sequence["Json"] | str | float | None
Content = TypeVar("Content", bound=Record)


def write_json(content: Mapping[str, object], path: Location) -> None:
    text = json.dumps(content, indent=1)
    one_line_per_array = re.sub(r"\[\n[-+.,\de\s]+\]", lambda array: "".join(array[0].split()), text)
    with new_file(path) as file:
        file.write_text(one_line_per_array + "\n")


def read_json(path: Location, advice: str) -> Any:
    """Parse a file, without checking what it holds. If it is not JSON, the error ends with `advice`."""
    text = read_text(path, _MOST_MEGABYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MultipulseError(f"{path}: not valid JSON ({error}); {advice}") from None


@dataclass(frozen=True)
class JsonFormat(Generic[Content]):
    name: str
    version: int
    """The one that is written. Earlier versions only lack keys, for which the schema has defaults."""
    schema: type[Content]
    command: str
    """The command that writes such files. Error messages suggest it."""

    def write(self, content: Content, path: Location) -> None:
        write_json({"format": self.name, "version": self.version, **content.model_dump(mode="json")}, path)

    def read(self, path: Location) -> Content:
        advice = f"give a file that '{self.command}' wrote"
        content = read_json(path, advice)
        if not isinstance(content, dict) or content.pop("format", None) != self.name:
            raise MultipulseError(f"{path}: not a {self.name}; {advice}")
        if (version := content.pop("version", None)) not in range(1, self.version + 1):
            raise MultipulseError(
                f"{path}: has format version {version!r}, but this release reads up to {self.version}; upgrade it"
            )
        try:
            return self.schema.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            raise MultipulseError(f"{path}: {'.'.join(map(str, first['loc'])) or self.name}: {first['msg']}") from None
