"""The calibration file: versioned JSON."""

import json
import re
from pathlib import Path

from pydantic import ValidationError

from ..model.calibration import Calibration
from ..model.errors import MultipulseError
from .output import Location, new_file

_FORMAT, _VERSION = "multipulse calibration", 1


def write_calibration(calibration: Calibration, path: Location) -> None:
    text = json.dumps({"format": _FORMAT, "version": _VERSION, **calibration.model_dump(mode="json")}, indent=1)
    one_line_per_array = re.sub(r"\[\n[-+.,\de\s]+\]", lambda array: "".join(array[0].split()), text)
    with new_file(path) as file:
        file.write_text(one_line_per_array + "\n")


def read_calibration(path: Location) -> Calibration:
    try:
        # Given bytes, the parser detects UTF-16 and byte-order marks, which Windows editors add.
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise MultipulseError(f"{path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise MultipulseError(f"{path}: not valid JSON ({error}); give a file that 'calibrate' wrote") from None
    if not isinstance(content, dict) or content.pop("format", None) != _FORMAT:
        raise MultipulseError(f"{path}: not a multipulse calibration; give a file that 'calibrate' wrote")
    version = content.pop("version", None)
    if version != _VERSION:
        raise MultipulseError(f"{path}: has format version {version!r}, but this release reads {_VERSION}; upgrade it")
    try:
        return Calibration.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise MultipulseError(f"{path}: {'.'.join(map(str, first['loc'])) or 'calibration'}: {first['msg']}") from None


def as_calibration(calibration: Calibration | Location) -> Calibration:
    return calibration if isinstance(calibration, Calibration) else read_calibration(calibration)
