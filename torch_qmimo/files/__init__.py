"""Reads channel files, and writes and reads results. Importing this does not load torch."""
