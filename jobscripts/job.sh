# shellcheck shell=bash
# What the batch scripts share: run a card, checkpoint when SLURM warns, and requeue until done.
# They source this file from the project's root, or from $HPCSIM_ROOT.

HPCSIM_ROOT=${HPCSIM_ROOT:-$SLURM_SUBMIT_DIR}
export HPCSIM_VENV=${HPCSIM_VENV:-$HPCSIM_ROOT/.venv}
# Jobs that each do less than this share of a run would never end it.
HPCSIM_MIN_PROGRESS=${HPCSIM_MIN_PROGRESS:-0.002}
# How many jobs in a row may die, as with a failed node, and still be requeued.
HPCSIM_RETRIES=${HPCSIM_RETRIES:-3}

block_sigterm=$(realpath "$HPCSIM_ROOT/jobscripts/block-sigterm")
job=$SLURM_JOB_ID restarts=${SLURM_RESTART_COUNT:-0}
[[ -z ${SLURM_ARRAY_JOB_ID:-} ]] || job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID

say() { echo "[$(date '+%F %T')] $*" >&2; }

# shellcheck source=jobscripts/cores.sh
source "$HPCSIM_ROOT/jobscripts/cores.sh"
place_ranks

load_environment() {
    if [[ ! -x $HPCSIM_VENV/bin/python ]]; then
        say "No environment in $HPCSIM_VENV. Run jobscripts/setup-venv.sh, or set HPCSIM_VENV."
        exit 2
    fi
    # setup-venv.sh notes the modules that the environment was built on.
    if [[ -s $HPCSIM_VENV/modules ]]; then
        # shellcheck source=jobscripts/modules.sh
        source "$HPCSIM_ROOT/jobscripts/modules.sh"
        # shellcheck disable=SC2046
        load_modules $(<"$HPCSIM_VENV/modules") || exit 2
    fi
    export PATH=$HPCSIM_VENV/bin:$PATH
    # Modules put their packages on PYTHONPATH, where they would win over the environment's own.
    if [[ -n ${PYTHONPATH:-} ]]; then
        PYTHONPATH=$(python -I -c 'import sysconfig; print(sysconfig.get_path("platlib"))'):$PYTHONPATH
    fi
    # After `sbatch --export=LIST`, srun would pass on nothing that is set here.
    export SLURM_EXPORT_ENV=ALL
    # Under srun, the other ranks would wait for ever for one that has died.
    export SLURM_KILL_BAD_EXIT=1
    let_open_mpi_use_every_cpu
    # A preemption's SIGTERM would end Open MPI's daemons, and with them the ranks, before these
    # could save. Versions 4 and 5 each have a setting, which they split at spaces.
    if [[ $block_sigterm != *[[:space:]]* ]]; then
        export OMPI_MCA_orte_launch_agent="$block_sigterm ${OMPI_MCA_orte_launch_agent:-orted}"
        export PRTE_MCA_prte_launch_agent="$block_sigterm ${PRTE_MCA_prte_launch_agent:-prted}"
    fi
}

# The script and rank 0 talk through small files. Each attempt has its own, because the ranks of
# an earlier one may live on, on a node that was cut off.
name_files() {
    local folder
    for folder in "$PWD" "${HOME:-}" "${TMPDIR:-/tmp}"; do
        [[ -w $folder ]] && break
    done
    files=$folder/.hpcsim-$SLURM_JOB_ID
    export HPCSIM_STOP_FILE=$files-$restarts.stop
    export HPCSIM_STATUS_FILE=$files-$restarts.status
    export HPCSIM_PROGRESS_FILE=$files-$restarts.progress
    rm -f "$files"-*
    # This one is there until a run has acted on --fresh, which a preempted one may not have done.
    export HPCSIM_FRESH_FILE=$files.fresh
    ((restarts > 0)) || : >"$HPCSIM_FRESH_FILE"
}

# Sets `failures` to the number of jobs in a row that have died. SLURM's own requeues are not among
# them. Only where the count may have been lost, every restart counts, lest the job loop for ever.
recall_failures() {
    failures=$(cat "$files.failures" 2>/dev/null)
    if [[ ! $failures =~ ^[0-9]+$ ]]; then
        failures=$restarts
        [[ ${files%/*} -ef $SLURM_SUBMIT_DIR && ! -e $files.failures ]] && failures=0
    fi
    echo "$failures" >"$files.failures" || failures=$restarts
}

# Prints a number from SLURM's record of the job, with times in seconds.
job_field() {
    [[ $(SLURM_TIME_FORMAT=%s scontrol --oneliner show job "$job" 2>/dev/null) =~ \ $1=([0-9]+) ]] &&
        echo "${BASH_REMATCH[1]}"
}

is_preempted() { (($(job_field PreemptTime) + 0 > 0)); }
is_requeued_already() { (($(job_field Restarts) + 0 > restarts)); }

# Ends the script. The next attempt is told that $1 jobs in a row have failed.
requeue() {
    echo "$1" >"$files.failures"
    is_requeued_already || scontrol requeue "$job" && exit 75
    rm -f "$files".*
    say "SLURM refused the requeue. Submit the same command again, without --fresh."
    exit 75
}

is_enough_progress() { awk -v p="$1" -v least="$HPCSIM_MIN_PROGRESS" 'BEGIN { exit !(p >= least) }'; }

requeue_after_stop() {
    if is_enough_progress "$1"; then
        say "Checkpointed. Requeueing job $job. The launcher may have called this stop an abort."
        requeue 0
    fi
    say "Not requeued: this job did only $1 of the run. Give it more time or more ranks."
}

requeue_after_failure() {
    if ((failures < HPCSIM_RETRIES)); then
        say "$1 Requeueing job $job, for retry $((failures + 1)) of $HPCSIM_RETRIES."
        requeue $((failures + 1))
    fi
    say "$1 Not requeued, as no retries are left. The same command resumes."
}

# Launchers differ in what they do with a signal: some kill the ranks, and Intel's dies itself.
# So the request goes through a file that rank 0 watches, and by signal only if that fails.
ask_ranks_to_stop() {
    [[ -n $launcher ]] || return 0
    echo "$1" >"$HPCSIM_STOP_FILE" || kill -USR1 "$launcher"
}

# Waits up to $2 seconds for process group $1 to end. Zombies do not count.
group_ends() {
    local deadline=$((SECONDS + $2))
    while ps -e -o pgid= -o stat= | awk -v g="$1" '$1 == g && $2 !~ /Z/ { n++ } END { exit !n }'; do
        ((SECONDS < deadline)) || return 1
        sleep 0.2
    done
}

end_group() {
    kill -HUP -- "-$1"
    group_ends "$1" 5 || kill -KILL -- "-$1"
}

# Ranks that wait for a lost node never answer the warning. At the time limit it would be too
# late to requeue, so they are ended shortly before it. A grace time is theirs to its end.
end_before_time_limit() {
    local end
    end=$(job_field EndTime) && ! is_preempted || return 0
    group_ends "$1" $((end - $(date +%s) - 5)) && return
    [[ -z $cancelled ]] || return 0
    say "The ranks have not stopped, and the time limit is near. Ending them."
    end_group "$1"
}

# A launcher that is a script can die before its ranks. They must not outlive the job.
end_leftovers() {
    group_ends "$1" 1 && return
    say "The launcher has ended before its ranks. Waiting for their checkpoint."
    ask_ranks_to_stop "the end of the launcher"
    group_ends "$1" 120 || end_group "$1"
}

# Acts on the exit status that rank 0 has written. The launcher's, $1, proves nothing: Open MPI's
# mpirun exits with 0 when it loses a node. It is empty if nothing was launched.
conclude() {
    local status progress
    status=$(cat "$HPCSIM_STATUS_FILE" 2>/dev/null)
    progress=$(cat "$HPCSIM_PROGRESS_FILE" 2>/dev/null) && status=75
    rm -f "$files-$restarts".*
    # A job that got on and saved ends a row of failures, whatever stopped it.
    [[ -n $progress ]] && is_enough_progress "$progress" && failures=0
    if [[ $status == 0 ]]; then
        say "Finished."
    elif is_requeued_already; then
        say "SLURM has requeued job $job, which goes on from the last checkpoint."
        echo "$failures" >"$files.failures"
        exit 75
    elif [[ -z $cancelled ]] && is_preempted; then
        say "Preempted. Requeueing job $job, which goes on from the last checkpoint."
        requeue "$failures"
    elif [[ -n $cancelled ]]; then
        say "Ended by SLURM, and not requeued by this script. The same command resumes."
    elif [[ -z $1 ]]; then
        say "Told to stop before starting. The time limit must be well above the --signal margin."
    elif [[ $status == 75 ]]; then
        requeue_after_stop "${progress:-0}"
        status=1
    elif [[ $status == 69 ]]; then
        requeue_after_failure "The output is still in use."
    elif [[ -z $status ]]; then
        requeue_after_failure "The run died before it finished (launcher's status: $1)."
    else
        say "Failed with status $status, and not requeued."
    fi
    rm -f "$files".*
    exit "${status:-1}"
}

# Arguments: those of main.py.
run_until_done() {
    if (($# == 0)); then
        say "Name a card: sbatch SCRIPT CARD.yaml [options]"
        exit 2
    fi
    local launcher='' warned='' cancelled='' files failures status word words=() command
    trap 'warned=1; ask_ranks_to_stop SIGUSR1' USR1
    trap 'cancelled=1; ask_ranks_to_stop SIGTERM' TERM INT
    load_environment
    read -ra command <<<"${LAUNCHER:?}"
    if ! command -v "${command[0]}" >/dev/null; then
        say "There is no launcher '${command[0]}'. Name one in HPCSIM_LAUNCHER."
        exit 2
    fi
    name_files
    recall_failures
    [[ -z $warned$cancelled ]] || conclude ''

    for word in "$@"; do
        # Starting afresh in every job would throw away what the last one did.
        [[ $word == --fresh && $restarts -gt 0 && ! -e $HPCSIM_FRESH_FILE ]] || words+=("$word")
    done
    say "Job $SLURM_JOB_ID, restart $restarts: $LAUNCHER python main.py ${words[*]}"
    command+=("$HPCSIM_VENV/bin/python" "$HPCSIM_ROOT/main.py" "${words[@]}")
    # In a process group of its own, and deaf to a warning that SLURM sends to the whole job.
    # On SIGTERM, a launcher would leave its ranks no time to save.
    set -m
    (trap '' USR1 && exec "$block_sigterm" "${command[@]}") </dev/null &
    launcher=$!
    set +m
    [[ -z $warned$cancelled ]] || ask_ranks_to_stop "an early signal"
    # A trapped signal ends `wait` early, and the last `wait` gives the real status.
    while kill -0 "$launcher" 2>/dev/null; do
        [[ -z $warned ]] || end_before_time_limit "$launcher"
        wait "$launcher"
    done
    wait "$launcher"
    status=$?
    end_leftovers "$launcher"
    launcher=''
    conclude "$status"
}
