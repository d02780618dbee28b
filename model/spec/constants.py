"""Numbers in the rules of the trigger, the lineariser and the χ² test, which are the same in every core."""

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

FAINT_FRACTION = 8
"""Fraction bits of the faint trigger's filters. Truncation then moves the output by under a quarter of a count."""
FAINT_BITS = 19 + FAINT_FRACTION
"""Their width. Each high-pass stage can double the range of a 17-bit sample."""
FAINT_OUTPUT_FRACTION = 4
"""Fraction bits of their output and its threshold. Averaging can take the noise down to a fraction of a count."""
FAINT_COUNT_FRACTION = 9
"""The faint trigger's noise level is its noise counter without this many low bits."""

LOWEST_VALUE = -0x4000
"""An unwrapped value is held as 17 bits, which count from this one."""
LONGEST_BLOCK = 10
"""The resting level is followed in blocks of up to 2**LONGEST_BLOCK samples: a third of the longest decay time."""
STEADY_STEPS = 2
"""A sensor is steady once so many steps in a row between the means of blocks are small."""
FAST_SHIFT, SLOW_SHIFT, CATCH_UP_SHIFT = 3, 7, 1
"""The averages of the resting level move by 2**-shift of their error. The last is the slow one's, when it is behind."""
MOST_DOUBTS = 3
"""So many estimates in a row can be far from the resting level. Pile-up fakes one now and then, but not four."""
HIGH_BITS, HIGH_STEPS, MOST_PLATEAU = 10, 8, 31
"""A level over so many steps of 2**HIGH_BITS counts above the resting level may be a saturated sensor's. That is two
usual flux quanta. So many estimates can be there, which is ten decay times or more."""
DEGREE = 6
"""The degree of the lineariser's polynomials. A pulse that takes half the bias current needs that many."""
SLOPE_POWERS = (0, 1, 2, 3, 0, 0)
"""The power of the slope in each of those polynomials."""
TERMS = DEGREE - 1
"""The terms of each, from `DEGREE` down to 2."""
UNDERSHOOT_BITS = 3
"""The lineariser's range runs below the resting level by 2**-UNDERSHOOT_BITS of how far it runs above."""
LEVEL_STEP_BITS = 4
"""The fit's weight is set for each of 2**LEVEL_STEP_BITS equal parts of the lineariser's range."""
DAMPING_BITS = 6
"""A bin's weight is lowered by its *damping*, in units of 2**-DAMPING_BITS."""
PILE_STEP_BITS, PILE_BITS = 4, 14
"""A height and its tail level are added in steps of 2**PILE_STEP_BITS counts, and compared with a word of PILE_BITS."""
HIGHEST_PILE = (1 << PILE_BITS) - 1 << PILE_STEP_BITS
LONE_BITS = 7
"""In that test, a pulse is lone if its tail level is at most 2**-LONE_BITS of the limit."""

SUSPECT_DAMPING = 61
"""The damping of a suspect's rise in a second look. With more weight the rise biases the suspect's tail, which in a
crowd adds up to a drift under its neighbours. With none, its height and time would become one unknown."""
LONE_RISE_BITS = 4
"""A pulse may be as low as the faint trigger finds only if none came in the 2**LONE_RISE_BITS rise times before it."""
SPARE_BINS = 16
"""The χ² test allows the noise of this many more bins than it has summed, because a short sum scatters widely."""
LEAD_WEIGHT = 16
"""χ² before the first pulse counts this many times, because a fault there moves the baseline and so every height."""
MOST_EXPONENT = 16
"""The χ² test scales a coefficient by at most 2 to this power. One that needs more comes out small, and so fails."""
MOST_SLOPE_SHIFT = 7
"""The slope is scaled up by at most so many bits, which fills its words for a pulse that rises in 100 samples."""
WARY_BITS = 2
"""A wary core doubts a misfit's tail for a template's length over 2**WARY_BITS, which is about three decay times."""
