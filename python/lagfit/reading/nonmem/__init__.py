"""NONMEM's layout of doses and observations."""
