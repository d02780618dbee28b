"""Learning the template: a survey finds pulses, and one least-squares fit of the whole stream gives their shape."""
