"""The real detector files that tests and benchmarks use: where they are published, and how to fetch them.

NIST's quantum sensors group and its collaborators publish them under the MIT licence, as does the repository
wilbertras/python-pulse-analysis the kinetic inductance detector's. They are no part of this project.
"""

import os
import sys
from pathlib import Path
from unittest import SkipTest
from urllib.parse import quote

_ROOT = Path(__file__).resolve().parents[2]
_SHARED = _ROOT.parent / "shared" / "data"
DATA = Path(os.environ.get("MULTIPULSE_DATA") or (_SHARED if _SHARED.is_dir() else _ROOT / "data"))

_GITHUB = "https://raw.githubusercontent.com"
_MASS = "usnistgov/mass/38afccea3f5c9f099e6118646d063f057f2ebf46/tests"
_MASS2 = "usnistgov/mass2/83abac69d6b41db30cc8330644b93c6886534f59/tests"
_REFERENCE = "ggggggggg/ReferenceMicrocalFiles.jl/2f0980a462c0f7f4929d302cb39b0a1b365e5caa"
_SYNCHROTRON = "usnistgov/mass/2cc92a8cb9608a3580d64bcfdb99c711db02b38b/tests/off/data_for_test/nsls2_2024_pulses"
_KID = "wilbertras/python-pulse-analysis/6860295931d33b716bef5805583b2e714448873c/README Example Data"

# Each file's name in `DATA`, the folder that it is published in, and its SHA-256.
FILES = {
    "pulses/regress_chan1.ljh": (
        f"{_MASS}/regression_test",
        "3920f5d696e1ceac5e3ca2cc8247b59b461e70050fc91fd655e488ac277e3234",
    ),
    "pulses/regress_chan3.ljh": (
        f"{_MASS}/regression_test",
        "e2269c365438819ae3a0728d132e66b6536059dfedd373a839d8daec00095039",
    ),
    "pulses/regress_dastard_chan1.ljh": (
        f"{_MASS}/regression_test",
        "dc52917f8111850c92efb9d762643918afc5b704a793e3aa770ebfdc3889852b",
    ),
    "noise/regress_noise_chan1.ljh": (
        f"{_MASS}/regression_test",
        "bedb4f06d818561fc7ab77ee84f1c520cbe70b5bb38d0d4e4aa7654e7882219a",
    ),
    "noise/20181018_144325_chan13.noi": (
        f"{_MASS}/off/data_for_test/20181018_144325",
        "0d2a0be48a6e105b2515174f14719f7e92afbff930be07ddb705ab26e189a238",
    ),
    "noise/20230626_run0000_chan4102.ljh": (
        f"{_MASS}/ljh_files/20230626/0000",
        "00ceb79d348557afad3a3fcdce80ff601e1ef3f65ec6ccf1e7519e29d53e9af5",
    ),
    "noise/20150730_50mM_irontris_100ps_xes_noise_chan1.ljh": (
        f"{_REFERENCE}/ljh",
        "b7d4c7f90f89c73c2c39a53f8cd5540f834943daf4984a346ca311a0c4d8d46f",
    ),
    "headers/partial_header_chan3.ljh": (
        f"{_MASS}/regression_test",
        "8a0510bdca34bcaf986fbd43277e665fe2ad83cc37284b6073d527d91ac26ead",
    ),
    "headers/2011_09_12_A_chan1.ljh": (
        f"{_MASS2}/core/ljh_example_headers",
        "9b869752277b51531f0072d8b4c5f4d5a6b7de13c43b7fb51fe8908e17d616ab",
    ),
    "headers/20150527_104651_chan85.ljh": (
        f"{_MASS2}/core/ljh_example_headers",
        "102f917994099fdb5ccff520960c6e320f119a9d91d731637667faba9aa863f3",
    ),
    "headers/20180425_B_chan99.ljh": (
        f"{_MASS2}/core/ljh_example_headers",
        "a0045b0252d04c7f46abaf8b576a2af2a057268613d6fdaae9e644bb91f0aef9",
    ),
    "synchrotron/pulses/20240405_run0001_chan1.ljh": (
        _SYNCHROTRON,
        "ecdfedd500791ac8f515b852ad1b9b559a7d3510aa6cc8d3192047796c11539b",
    ),
    "synchrotron/noise/20240405_run0000_chan1.ljh": (
        _SYNCHROTRON,
        "95242e644647520d3fc28a219aadf5f9d6fc1388a4971b55609f8cbb638cfa1a",
    ),
    "mkid/KID1_102dBm__TDfast_TmK22.bin": (
        f"{_KID}/LT192Chip1_BF_20220235/1KIDs laser on 1545 50nW 46dB/TD_Power",
        "dd8f27e7000bce1a8c44561eb23f16eb34ac459eff920fd56b3b40790b82f280",
    ),
}


def real(name: str) -> Path:
    """Return the path of a real file. Without the file, a test is skipped and a benchmark fails."""
    if (DATA / name).exists():
        return DATA / name
    if name in FILES:
        raise SkipTest(f"the real detector file {name} is absent; 'make data' fetches it")
    raise SkipTest(f"{name} is not in {DATA}, and is not published; CONTRIBUTING.md says how it is made")


def fetch(mirror: str | None = None) -> None:
    """Download into `DATA` each file that is missing or damaged. A file with the wrong hash is not kept."""
    import pooch

    for name, (folder, digest) in FILES.items():
        url, path = f"{(mirror or _GITHUB).rstrip('/')}/{quote(folder)}/{Path(name).name}", DATA / name
        try:
            pooch.retrieve(url, f"sha256:{digest}", path.name, path.parent)
        except (OSError, ValueError) as error:
            sys.exit(f"error: could not fetch {name} from {url}: {error}")
    print(f"All {len(FILES)} files are in {DATA}, with the right hashes.")
