"""Proofs of the fewest watts that give each user its rate."""
