"""Errors, input checks, linear algebra and display. Nothing here knows what a game is."""
