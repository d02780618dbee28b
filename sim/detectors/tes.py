"""A transition-edge sensor, from its electrothermal equations:

    C dT/dt = I²R - K(Tⁿ - Tbⁿ) + photons + phonon noise - I × Johnson noise
    L dI/dt = V - I(R + R_shunt) + Johnson noise

`R(T, I)` is a logistic step with the given `alpha` and `beta` at the bias point. Nothing here adds pulses together, so
their shape, their nonlinearity and the change of noise during a pulse all come out of the equations.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray
from scipy import constants, fft, optimize

from ...model.reference.emission import FWHM
from ...model.spec.errors import MultipulseError
from ...model.spec.stream import ArrayRecording, Floats

_BASELINE, _BIAS_COUNTS = 4000.0, 40_000.0
"""The ADC's reading at rest, and how far it would rise if the current fell to zero."""
_SHUNT = 0.1
"""The shunt's resistance divided by the sensor's resistance at the bias point."""
_BIAS = 0.2
"""The sensor's resistance at the bias point divided by its normal resistance."""
_EXPONENT = 3.5
"""The n of the thermal link to the bath, in the first equation."""

_Counts = NDArray[np.uint16] | Floats
"""The output: whole ADC counts for a recording, and unrounded ones for a noiseless pulse."""


class _Circuit(NamedTuple):
    """The equations' constants. Temperature, current, resistance and power are in units of their bias values."""

    heat: float
    """C·T divided by the bias power I²R, in seconds."""
    inductance: float
    """L/R, in seconds."""
    bath: float
    alpha: float
    beta: float
    absorber: float
    """The time constant with which a photon's heat reaches the sensor, in seconds."""


class _Noise(NamedTuple):
    """One-sided spectral densities, in the units of `_Circuit` squared per hertz."""

    phonon: float
    johnson: float
    amplifier: float


@dataclass(frozen=True, kw_only=True)
class Tes:
    """A simulated transition-edge sensor. Times are in seconds, energies in eV and temperatures in kelvin.

    The heat capacity follows from `full_scale`, the thermal conductance from `decay_time`, the inductance from
    `rise_time`, and the Johnson noise's excess from `resolution`.
    """

    sample_period: float = 12.8e-6
    decay_time: float = 1.1e-3
    rise_time: float = 60e-6
    """Both time constants are those of a small pulse."""
    resolution: float = 3.0
    """The FWHM that an ideal optimal filter would reach with the noise at rest, for photons of `at_energy`."""
    at_energy: float = 573.0
    full_scale: float = 10_000.0
    """The energy that would heat the sensor from 20 % to 80 % of its normal resistance, at a constant current."""
    temperature: float = 0.1
    bath: float = 0.065
    bath_drift: float = 1e-4
    """The amplitude of a slow swing in the bath, which moves baseline and gain together."""
    drift_period: float = 100.0
    alpha: float = 60.0
    beta: float = 1.0
    """α and β are the logarithmic derivatives of resistance by temperature and by current, at the bias point."""

    def __post_init__(self) -> None:
        if not 0 < self.sample_period < self.decay_time or not 0 < self.rise_time < self.decay_time:
            raise MultipulseError("a simulated sensor needs a decay longer than its sample period and its rise")

    def record(
        self, samples: int, arrivals: Floats, energies: Floats, seed: int = 0, channel: int = 0
    ) -> ArrayRecording:
        """Simulate a run through a 16-bit ADC, with photons at the given times in samples."""
        counts = np.empty(samples, np.uint16)
        self._run(counts, arrivals, energies, self._noise, self.bath_drift, [seed, channel, len(arrivals), 3])
        return ArrayRecording(counts, self.sample_period, channel, name=f"simulated sensor {channel}")

    def pulse(self, energy: float) -> Floats:
        """Return one photon's pulse with no noise, in counts above the baseline."""
        counts = np.empty(int(30 * self.decay_time / self.sample_period))
        self._run(counts, np.zeros(1), np.array([energy]), _Noise(0.0, 0.0, 0.0), 0.0, [0])
        return counts - _BASELINE

    def _run(
        self, counts: _Counts, arrivals: Floats, energies: Floats, noise: _Noise, drift: float, seed: list[int]
    ) -> None:
        steps = int(np.ceil(5 * self.sample_period / self.rise_time))
        order = np.argsort(arrivals)
        heating = np.asarray(energies, float)[order] / self._heat_energy
        swing = (drift / self.temperature, 2 * np.pi * self.sample_period / self.drift_period)
        rounding = 0.5 if counts.dtype.kind == "u" else 0.0
        times, random = np.asarray(arrivals, float)[order] * steps, np.random.default_rng(seed)
        _integrate(counts, rounding, self.sample_period, steps, self._circuit, noise, swing, times, heating, random)

    @property
    def _heat_energy(self) -> float:
        """The heat capacity times the temperature, C·T, in eV."""
        return self.full_scale * self.alpha / (1 - _BIAS) / (2 * np.log((1 - _BIAS) / _BIAS))

    @property
    def _cooling(self) -> float:
        """The thermal conductance times the temperature, G·T, divided by the bias power."""
        return _EXPONENT / (1 - (self.bath / self.temperature) ** _EXPONENT)

    def _linear(self, heat: float, inductance: float) -> Floats:
        """Return the small-signal matrix, which turns changes of (current, temperature) into their derivatives."""
        electrical = np.array([-(1 + _SHUNT + self.beta), -self.alpha]) / inductance
        return np.array([electrical, np.array([2 + self.beta, self.alpha - self._cooling]) / heat])

    @cached_property
    def _circuit(self) -> _Circuit:
        # The matrix's trace and determinant are the sum and product of the two rates, which fixes both unknowns.
        (electrical, _), (_, thermal) = unit = self._linear(1, 1)
        total, product = 1 / self.rise_time + 1 / self.decay_time, 1 / (self.rise_time * self.decay_time)
        per_heat = max(np.roots([thermal, total, electrical * product / np.linalg.det(unit)]).real)
        inductance = per_heat * np.linalg.det(unit) / product
        bath = self.bath / self.temperature
        return _Circuit(1 / float(per_heat), float(inductance), bath, self.alpha, self.beta, self.rise_time / 5)

    @cached_property
    def _noise(self) -> _Noise:
        """The noise densities, with the excess Johnson noise at which an optimal filter reaches `resolution`."""
        circuit = self._circuit
        thermal = 4 * constants.k * self.temperature / (self._heat_energy * constants.e / circuit.heat)
        pulse, higher = self.pulse(self.at_energy), self.pulse(1.01 * self.at_energy)
        template, change = np.asarray(fft.rfft([pulse, (higher - pulse) / (0.01 * self.at_energy)]))[:, 1:]
        omega = 2j * np.pi * np.asarray(fft.rfftfreq(len(pulse), self.sample_period))[1:, None, None]
        response = np.linalg.inv(omega * np.eye(2) - self._linear(circuit.heat, circuit.inductance))[:, 0]
        to_power = np.abs(response[:, 1] / circuit.heat) ** 2
        to_voltage = np.abs(response @ [1 / circuit.inductance, -1 / circuit.heat]) ** 2

        def noise(excess: float) -> _Noise:
            johnson = float(thermal * (1 + 2 * self.beta) * excess)
            phonon = thermal * self._cooling * (1 + circuit.bath ** (_EXPONENT + 1)) / 2
            return _Noise(float(phonon), johnson, float(johnson * to_voltage.max() / 4))

        def miss(log_excess: float) -> float:
            phonon, johnson, amplifier = noise(np.exp(log_excess))
            density = (phonon * to_power + johnson * to_voltage + amplifier) * _BIAS_COUNTS**2
            weights = template.conj() / (len(pulse) * density / self.sample_period / 4)
            return float(FWHM * np.sqrt((weights @ template).real) / (weights @ change).real - self.resolution)

        if miss(-8) > 0:
            raise MultipulseError(f"phonon noise alone keeps this sensor from {self.resolution:g} eV")
        return noise(np.exp(optimize.brentq(miss, -8, 30)))


@njit(cache=True, inline="always")
def _resistance(circuit: _Circuit, current: float, temperature: float) -> float:
    steepness = (circuit.alpha * (temperature - 1) + circuit.beta * (current - 1)) / (1 - _BIAS)
    return 1 / (_BIAS + (1 - _BIAS) * np.exp(-steepness))


@njit(cache=True, nogil=True, fastmath=True)
def _integrate(
    counts: _Counts,
    rounding: float,
    period: float,
    steps: int,
    circuit: _Circuit,
    noise: _Noise,
    swing: tuple[float, float],
    times: Floats,
    heating: Floats,
    random: np.random.Generator,
) -> None:
    """Fill `counts` by Heun's method, with `steps` steps a sample and the noise held constant over each.

    Photons arrive at `times`, in steps. `swing` is the amplitude of the bath's drift, and its radians a sample.
    """
    dt = period / steps
    phonon, johnson = np.sqrt(noise.phonon / 2 / dt), np.sqrt(noise.johnson / 2 / dt)
    amplifier, release = np.sqrt(noise.amplifier / 2 / period), 1 - np.exp(-dt / circuit.absorber)
    per_heat, per_inductance, link = dt / circuit.heat, dt / circuit.inductance, 1 / (1 - circuit.bath**_EXPONENT)
    current, temperature, held, bath, photon = 1.0, 1.0, 0.0, 0.0, 0
    for sample in range(len(counts)):
        level = _BASELINE + _BIAS_COUNTS * (1 - current + amplifier * random.standard_normal())
        counts[sample] = min(max(level, 0.0), 65535.0) + rounding
        if sample % 256 == 0:
            bath = (circuit.bath + swing[0] * np.sin(swing[1] * sample)) ** _EXPONENT
        for step in range(sample * steps, (sample + 1) * steps):
            # A photon's heat leaves the absorber exponentially, from its exact arrival.
            added = held * release
            held = held - added if held > 1e-30 else 0.0
            while photon < len(times) and times[photon] < step + 1:
                share = 1 - np.exp((times[photon] - step - 1) * dt / circuit.absorber)
                added, held = added + share * heating[photon], held + (1 - share) * heating[photon]
                photon += 1
            resistance = _resistance(circuit, current, temperature)
            voltage = johnson * np.sqrt(resistance * temperature) * random.standard_normal()
            power = phonon * random.standard_normal()
            i, t, di, dtemp = current, temperature, 0.0, 0.0
            for stage in range(2):
                if stage:
                    i, t = current + di, temperature + dtemp
                    resistance = _resistance(circuit, i, t)
                di += per_inductance * (1 + _SHUNT - i * (resistance + _SHUNT) + voltage)
                dtemp += per_heat * (i * (i * resistance - voltage) + power - link * (t**3 * np.sqrt(t) - bath)) + added
            current, temperature = current + di / 2, temperature + dtemp / 2
