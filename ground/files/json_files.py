"""Versioned JSON files, each checked against a record's class."""

import json
import re
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from pydantic import ValidationError

from ...model.spec.calibration import Record
from ...model.spec.errors import MultipulseError
from .output import Location, new_file
from .text_files import read_text

_MOST_MEGABYTES = 2000

Content = TypeVar("Content", bound=Record)


def write_json(content: dict[str, Any], path: Location) -> None:
    text = json.dumps(content, indent=1)
    one_line_per_array = re.sub(r"\[\n[-+.,\de\s]+\]", lambda array: "".join(array[0].split()), text)
    with new_file(path) as file:
        file.write_text(one_line_per_array + "\n")


def read_json(path: Location, advice: str) -> Any:
    text = read_text(path, _MOST_MEGABYTES)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise MultipulseError(f"{path}: not valid JSON ({error}); {advice}") from None


@dataclass(frozen=True)
class JsonFormat(Generic[Content]):
    name: str
    version: int
    schema: type[Content]
    command: str
    """That writes such files."""

    def write(self, content: Content, path: Location) -> None:
        write_json({"format": self.name, "version": self.version, **content.model_dump(mode="json")}, path)

    def read(self, path: Location) -> Content:
        advice = f"give a file that '{self.command}' wrote"
        content = read_json(path, advice)
        if not isinstance(content, dict) or content.pop("format", None) != self.name:
            raise MultipulseError(f"{path}: not a {self.name}; {advice}")
        if (version := content.pop("version", None)) != self.version:
            raise MultipulseError(
                f"{path}: has format version {version!r}, but this release reads {self.version}; upgrade it"
            )
        try:
            return self.schema.model_validate(content)
        except ValidationError as error:
            first = error.errors()[0]
            raise MultipulseError(f"{path}: {'.'.join(map(str, first['loc'])) or self.name}: {first['msg']}") from None
