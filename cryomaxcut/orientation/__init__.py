"""Poses from images alone: common lines, LUD and projection matching."""
