"""Precoders. Each is a thin module around plain functions of a `Link`."""
