"""The small language that compiled code is written in: raw memory, vectors, dense algebra and noise."""
