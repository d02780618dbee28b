"""A real benchmark fails when the engine that it measures is broken on purpose."""

import numpy as np
import pytest

from bench.__main__ import main
from bench.accuracy import arrival
from multipulse.model import fit_fixed

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_a_benchmark_passes_with_the_engine_as_it_is(tmp_path, capsys):
    main(["accuracy.arrival", "--quick", "--folder", str(tmp_path)])
    assert "held: " in capsys.readouterr().out


@pytest.mark.long
def test_a_benchmark_exits_non_zero_when_the_engine_drops_the_low_bits_of_its_heights(tmp_path, monkeypatch):
    def coarse(*arguments):
        events = fit_fixed(*arguments)
        events["height"] = 64 * np.floor(events["height"] / 64)
        return events

    monkeypatch.setattr(arrival, "fit_fixed", coarse)
    with pytest.raises(SystemExit) as stop:
        main(["accuracy.arrival", "--quick", "--folder", str(tmp_path)])
    # Python prints a message that is given as the exit code, and exits with status 1.
    assert stop.value.code.startswith("error: these claims failed:\n  accuracy.arrival: With a rise of 1.5 samples")
