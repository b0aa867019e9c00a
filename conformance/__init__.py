"""Scores against published test suites, which are not distributed here."""
