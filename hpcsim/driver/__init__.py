"""The driver takes a study to its result, on one process or on many ranks.

- job.py: a job from beginning to end. Start here.
- methods.py: the solver and the walkers behind one interface, and the card's choice between them.
- workload.py: the walkers' spread over the ranks, and the loop that advances them.
- maps.py: the spread of a mesh's points over the ranks.
- scheduling.py: how ranks agree to save or stop, and share independent tasks and machine code.
- results.py: from the sums of the walkers and the answers of the solver to a result.
- checkpoints.py: writing a run to its file, and reading its walkers back.
- resume.py: what a new card may keep of an earlier run.
- forecast.py: what a run will cost, as `check` and the log tell it.
- memory.py: the refusal of a run that memory or the disk cannot hold.
- mpi.py: the ranks and their messages.
- launcher.py: the surroundings of a process: its launcher, batch job, threads and signals.
"""
