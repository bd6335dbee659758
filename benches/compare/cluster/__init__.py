"""The start-up benchmark's parts: a trace, a slow origin, viewers and the compared clusters."""
