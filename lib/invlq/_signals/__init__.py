"""Recordings, and making them."""
