"""Rooms, and mixtures made in them."""
