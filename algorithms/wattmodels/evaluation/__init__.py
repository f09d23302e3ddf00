"""Rolling-origin replay of a history through the engine that runs live."""
