"""The algorithms behind wattahead: arrays in, arrays out. Internal; see docs/architecture.md."""
