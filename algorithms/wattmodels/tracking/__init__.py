"""What each appliance is doing now: its power state, its time in that state and its cycle."""
