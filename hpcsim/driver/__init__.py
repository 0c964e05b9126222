"""Joins the parts: ranks, walkers or solver, checkpoints and estimates."""
