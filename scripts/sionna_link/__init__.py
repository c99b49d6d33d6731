"""The link experiment of docs/link.md, on Sionna's channels, code and modulation."""
