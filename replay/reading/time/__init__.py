"""From dates, clock times and zones to nanoseconds since 1970."""
