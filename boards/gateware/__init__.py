"""The logic that a board adds around the processor: its pins, its inputs and its serial link."""
