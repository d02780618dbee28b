"""The core's interfaces: the register bus, telemetry packets and housekeeping counters."""
