"""Fits and studies on disk, with their migrations."""
