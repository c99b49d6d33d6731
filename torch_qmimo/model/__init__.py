"""Converters, power, the channel and the objectives. Nothing here knows a solver."""
