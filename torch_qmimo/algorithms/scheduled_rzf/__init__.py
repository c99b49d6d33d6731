"""RZF with a search over its users, antennas, regularisation and powers."""
