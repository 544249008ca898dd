"""Conventions, spin physics, bases and the signal model."""
