"""The coefficients that every meter starts from, and is drawn toward while its history is short.

They are rounded averages of fits to three public data sets: docs/models/forest-day.md says which, and how they carry
over to a home that was left out. An input that is not named here starts from zero.
"""

POWER = {  # mean, p10, p50, p90
    "lately": (0.05, 0.15, 0.2, 0.0),
    "on the hour": (0.05, 0.1, 0.05, 0.1),
    "same kind of day": (-0.1, 0.1, -0.05, 0.1),
    "typical": (0.05, 0.1, 0.2, 0.2),
    "last hour": (0.3, 0.1, 0.2, 0.2),
    "last hour's rank": (0.15, 0.05, 0.05, 0.1),
    "last hours": (0.1, 0.0, 0.0, 0.1),
    "last hours' rank": (0.0, 0.1, 0.05, -0.05),
    "last steady hours": (0.15, 0.05, 0.15, 0.1),
    "last day": (0.05, 0.0, 0.05, 0.05),
    "last days": (0.0, 0.0, 0.05, 0.0),
    "this hour yesterday": (0.05, 0.0, 0.05, 0.0),
    "these hours yesterday": (0.05, 0.0, 0.0, 0.1),
    "this hour lately": (0.05, 0.05, 0.0, 0.05),
    "yesterday's floor": (0.05, 0.1, 0.1, 0.0),
    "what followed such days": (0.15, 0.0, 0.15, 0.1),
    "this weekday": (0.15, 0.05, 0.1, 0.1),
    "this weekday, blurred": (0.15, 0.0, 0.05, 0.1),
    "this kind of day": (0.1, 0.0, 0.15, 0.1),
    "spread": (-0.05, -0.1, -0.1, 0.25),
    "spread at first": (0.0, 0.05, 0.05, -0.05),
    "unrest": (-0.15, -0.15, -0.2, -0.05),
}

CHANCE = {
    "usual": 1.0,
    "on the hour": 0.2,
    "around the hour": 0.55,
    "lately": 0.1,
    "this kind of day": 0.25,
    "this weekday": 0.2,
    "home's rhythm": 0.15,
    "running now": 0.9,
    "ran just now": -0.15,
    "idle for 0 h": -0.2,
    "idle for 6 h": -0.2,
    "idle for 60 h": 0.2,
}
