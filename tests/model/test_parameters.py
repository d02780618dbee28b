import pytest

from multipulse.model import MultipulseError, Parameters
from multipulse.model.fixed.io.image import Image


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"channels": 0}, "at least one channel"),
        ({"pulses": 1}, "a pulse and its successor"),
        ({"order": 9}, "8 taps"),
        ({"tails": 100}, "try 128"),
        ({"table_steps": 4}, "must be from steps, 8"),
        ({"lanes": 17}, "only 16 channels"),
        ({"solver_fraction": 16}, "0.25 σ"),
        ({"channels": 2.5}, "must be from"),
    ],
)
def test_parameters_that_cannot_work_are_refused_with_the_reason(change, reason):
    with pytest.raises(MultipulseError, match=reason):
        Parameters(**change)


def test_a_usual_calibration_needs_no_other_core(calibration):
    assert Parameters().grown_for([calibration] * 16) == Parameters()
    assert Parameters().grown_for([calibration] * 17).channels == 32


def test_a_calibration_too_large_for_a_core_is_refused(calibration):
    with pytest.raises(MultipulseError, match="needs a core with template_length 1024, but this one has 256"):
        Image.of(calibration, Parameters(template_length=256))
