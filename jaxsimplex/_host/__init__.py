"""Runs black boxes: the callback, workers and failures."""
