"""From the state of a run to its results."""
