"""The version, which is part of a run's fingerprint: raise it after each release."""

__version__ = "0.3.0"
