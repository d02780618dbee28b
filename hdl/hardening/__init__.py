"""Protection against single-event upsets: TMR, SECDED, scrubbing and the watchdog."""
