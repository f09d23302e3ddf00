"""From raw readings to a `Past`: estimates for unmetered loads, the derived series, states and slots."""
