"""The small network that hears a room's decay and clarity, the noise, and where speech is."""
