"""Orientation and rheology of Brownian ellipsoids in linear flows."""
