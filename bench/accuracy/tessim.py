"""Pixels of the X-IFU's own simulator, with the lineariser and without it (2 minutes).

It needs SIXTE's `tessim` on the PATH, with its environment set up.
"""

import os
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from unittest import SkipTest

import numpy as np
from astropy.io import fits

from bench.evidence.results import Result, Run, Table
from bench.support.formatting import percent
from bench.support.random_sensors import CLOSEST_RISES, RIGHT_SIGMAS, Trial
from multipulse.ground import open_recordings
from multipulse.model import ArrayRecording, calibrate_channel
from multipulse.model.spec.stream import Floats, excerpt

SOURCES = ("ground/analysis", "ground/files/samples", "model", "bench/support/random_sensors.py")
PIXELS = {
    "Its default": ((), 170e-6),
    "Three times the heat capacity": (("Ce=0.78",), 750e-6),
    "That, with the two-fluid transition": (("Ce=0.78", "twofluid=y", "Lfilter=0.5"), 400e-6),
}
"""Each pixel's options, and about how fast its pulses decay. With its own inductance, the last would oscillate."""
PER_DECAY = 0.2
_SETTLING = 3000
"""These first samples are left out, since tessim starts a pixel away from its resting point."""
_KEYWORDS = dict.fromkeys(("TELESCOP", "INSTRUME", "FILTER", "ANCRFILE", "RESPFILE"), "NONE")
_KEYWORDS |= dict.fromkeys(("DATE-OBS", "TIME-OBS", "DATE-END", "TIME-END"), "")
_KEYWORDS |= dict.fromkeys(("MJDREF", "TIMEZERO", "TSTART", "TSTOP"), 0.0)


@dataclass(frozen=True)
class Pixel:
    """It stands in for a `Tes`. Its time constants only space the photons."""

    folder: Path
    options: tuple[str, ...]
    decay_time: float
    rise_time: float = 20e-6
    sample_period: float = 6.4e-6

    def record(self, samples: int, arrivals: Floats, energies: Floats, seed: int = 0) -> ArrayRecording:
        """Run tessim, and read its file as the product does."""
        times, zeros = (_SETTLING + arrivals) * self.sample_period, np.zeros(len(arrivals))
        real = {"TIME": times, "ENERGY": energies / 1000, **dict.fromkeys(("U", "V", "X", "Y", "TOTALEN"), zeros)}
        whole = {"PH_ID": np.arange(len(times)) + 1, "PIXID": zeros + 1}
        whole |= dict.fromkeys(("SRC_ID", "GRADE1", "GRADE2"), zeros)
        columns = [fits.Column(n, kind, array=v) for kind, part in (("D", real), ("J", whole)) for n, v in part.items()]
        header, stream = fits.Header(_KEYWORDS), self.folder / "stream.fits"
        table = fits.BinTableHDU.from_columns(columns, header, name="PIXELIMPACT")
        fits.HDUList([fits.PrimaryHDU(header=header), table]).writeto(self.folder / "impacts.fits", overwrite=True)
        command = ["tessim", "PixType=SPA", "PixID=1", "PixImpList=impacts.fits", f"Streamfile={stream.name}"]
        command += [
            f"tstop={(_SETTLING + samples) * self.sample_period}",
            f"Seed={seed + 1}",
            "triggertype=stream",
            "progressbar=n",
        ]
        command += ["imin=-5e-6", "imax=7.5e-5"]  # The default range cuts off the noise at rest.
        silent = os.environ | {"HEADASNOQUERY": "", "HEADASPROMPT": os.devnull}
        subprocess.run([*command, *self.options], cwd=self.folder, env=silent, check=True, capture_output=True)
        (recording,) = open_recordings(stream)
        return ArrayRecording(
            np.array(excerpt(recording, 0, _SETTLING + samples).samples[_SETTLING:]), recording.sample_period
        )


def measure(run: Run) -> Result:
    if not shutil.which("tessim"):
        raise SkipTest("tessim is not on the PATH; build SIXTE, and source its sixte-install.sh")
    rows, grades = [], []
    for name, pixel in list(PIXELS.items())[: 1 if run.quick else None]:
        trial = Trial(Pixel(run.folder, *pixel), PER_DECAY)
        plain, cal = (calibrate_channel(trial.teaching.recording, trial.quiet, linearise=on) for on in (False, None))
        grades.append(trial.grade(cal))
        for way, grade in (
            ("`--no-linearise`, after `correct`", trial.grade(plain, correct=True)),
            ("Default", grades[-1]),
        ):
            shares = (percent(share, 1) for share in (grade.right, grade.wrong))
            rows.append((name, way, f"{grade.width:.1f}", *shares, *(f"{pull:.2f}" for pull in grade.pulls)))
    headings = ("Pixel", "Calibration", "FWHM in eV", "Right", "Wrong, unflagged", "Error over `sigma`, alone")
    return Result(
        "Simulated by tessim, from SIXTE (thdauser/sixte, commit 575fe09), whose files the product reads. "
        f"The photons and the scoring are as above, at about {PER_DECAY} per decay time and at least "
        f"{CLOSEST_RISES * Pixel.rise_time * 1e6:.0f} µs apart. A right photon is within {RIGHT_SIGMAS} `sigma`.",
        {
            "In each pixel at least 95 % of the photons are right.": all(grade.right >= 0.95 for grade in grades),
            "In each at most 1 % are wrong with no flag.": all(grade.wrong <= 0.01 for grade in grades),
        },
        {"pixels": Table((*headings, "On a tail"), rows)},
        {
            "least_right": percent(min(grade.right for grade in grades), 1),
            "most_wrong": percent(max(grade.wrong for grade in grades), 1),
            "width": f"{min(grade.width for grade in grades):.1f} to {max(grade.width for grade in grades):.1f} eV",
        },
    )
