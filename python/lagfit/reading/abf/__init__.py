"""Axon Binary Files."""
