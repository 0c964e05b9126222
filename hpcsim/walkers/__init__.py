"""The Langevin walkers. Nothing here knows of MPI or files of results."""
