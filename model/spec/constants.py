"""Numbers in the rules of the trigger and the χ² test, which are the same in every core."""

LISTEN_EVERY = 8
"""Between pulses, the trigger compares one sample in this many with a quarter of its threshold, to follow the noise."""
NOISE_COUNT_RISE = 7
"""The noise counter rises by this much when that sample is higher, and otherwise falls by 1."""
NOISE_COUNT_FRACTION = 8
"""The noise level is the noise counter without this many low bits."""
BRISK_SMOOTHING = 2
"""Each step of smoothing beyond this halves the noise counter's steps, as the samples that it sees are correlated."""
PEAK_BITS = 29
"""The width of the trigger's peak. It holds the longest kernel's output, and saturates above that."""
RETRIGGER_WORDS = 64
"""The length of the table that holds the trigger's response to the previous pulse."""
PHASE_BITS = 3
"""The trigger times a pulse to one part in 2**PHASE_BITS of a sample. That fraction is the pulse's *phase*."""
PHASES = 1 << PHASE_BITS
MIDDLE_PHASE = PHASES // 2
"""The phase of a pulse that lies on the template's own samples. Each step above it is 1/PHASES of a sample earlier."""
MOST_SMOOTHING = 7
"""The trigger can average its output over up to 2**MOST_SMOOTHING samples."""
WRAP_MEMORY = (1 << 16) - 1
"""For this many samples after the ADC's code is seen to wrap, a code at the end of its range is not clipped."""
COARSE_VARIANCE_BITS = 6
"""A very noisy channel's variances are worked out without this many low bits, so that they fit their words."""

SPARE_BINS = 16
"""The χ² test allows the noise of this many more bins than it has summed, because a short sum scatters widely."""
LEAD_WEIGHT = 16
"""χ² before the first pulse counts this many times, because a fault there moves the baseline and so every height."""
MOST_EXPONENT = 16
"""The χ² test scales a coefficient by at most 2 to this power. One that needs more comes out small, and so fails."""
