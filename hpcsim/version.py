"""The version of hpcsim."""

__version__ = "1.0.0"
