"""Searches for an action or a plan. Trusted code checks each answer, so a fault is harmless."""
