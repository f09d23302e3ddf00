"""The models, one protocol for all of them, and their registry."""
