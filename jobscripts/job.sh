# shellcheck shell=bash
# What the batch scripts share: run a card, checkpoint when SLURM warns, and requeue until done.
# They source this file from the project's root, or from $HPCSIM_ROOT.

HPCSIM_ROOT=${HPCSIM_ROOT:-$SLURM_SUBMIT_DIR}
HPCSIM_VENV=${HPCSIM_VENV:-$HPCSIM_ROOT/.venv}
# Jobs that each do less than this share of a run would never end it.
HPCSIM_MIN_PROGRESS=${HPCSIM_MIN_PROGRESS:-0.002}

say() { echo "[$(date '+%F %T')] $*" >&2; }

load_environment() {
    if [[ ! -x $HPCSIM_VENV/bin/python ]]; then
        say "No environment in $HPCSIM_VENV. Run jobscripts/setup-venv.sh, or set HPCSIM_VENV."
        exit 2
    fi
    # setup-venv.sh notes the modules that the environment was built on.
    if [[ -s $HPCSIM_VENV/modules ]]; then
        # shellcheck disable=SC2046
        module purge && module load $(<"$HPCSIM_VENV/modules") || exit 2
    fi
    PATH=$HPCSIM_VENV/bin:$PATH
    # Modules put their packages on PYTHONPATH, where they would win over the environment's own.
    if [[ -n ${PYTHONPATH:-} ]]; then
        PYTHONPATH=$(python -I -c 'import sysconfig; print(sysconfig.get_path("platlib"))'):$PYTHONPATH
    fi
}

requeue_if_worthwhile() {
    local progress=$1 job=$SLURM_JOB_ID
    [[ -n ${SLURM_ARRAY_JOB_ID:-} ]] && job=${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID
    if ! awk -v p="$progress" -v least="$HPCSIM_MIN_PROGRESS" 'BEGIN { exit !(p >= least) }'; then
        say "Not requeued: this job did only $progress of the run. Give it more time or more ranks."
        return 1
    fi
    say "Checkpointed. Requeueing job $job."
    scontrol requeue "$job" && return
    say "SLURM refused the requeue. Submit the same command again, without --fresh."
    return 75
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

# A launcher that is a script can die before its ranks. They must not outlive the job.
end_leftovers() {
    group_ends "$1" 0 && return
    say "The launcher has ended before its ranks. Waiting for their checkpoint."
    ask_ranks_to_stop "the end of the launcher"
    group_ends "$1" 120 && return
    kill -TERM -- "-$1"
    group_ends "$1" 10 || kill -KILL -- "-$1"
}

# Arguments: those of main.py.
run_until_done() {
    if (($# == 0)); then
        say "Name a card: sbatch SCRIPT CARD.yaml [options]"
        exit 2
    fi
    local launcher='' warned='' cancelled='' status progress=0 word words=() command
    trap 'warned=1; ask_ranks_to_stop SIGUSR1' USR1
    trap 'cancelled=1; ask_ranks_to_stop SIGTERM' TERM INT
    load_environment

    for word in "$@"; do
        # Starting afresh in every job would throw away what the last one did.
        [[ $word == --fresh && ${SLURM_RESTART_COUNT:-0} -gt 0 ]] || words+=("$word")
    done
    if [[ -n $warned$cancelled ]]; then
        say "Told to stop before starting. The time limit must be well above the --signal margin."
        exit 1
    fi

    export HPCSIM_PROGRESS_FILE=$PWD/.hpcsim-progress-$SLURM_JOB_ID
    export HPCSIM_STOP_FILE=$PWD/.hpcsim-stop-$SLURM_JOB_ID
    rm -f "$HPCSIM_PROGRESS_FILE" "$HPCSIM_STOP_FILE"
    read -ra command <<<"${LAUNCHER:?}"
    say "Job $SLURM_JOB_ID, restart ${SLURM_RESTART_COUNT:-0}: $LAUNCHER python main.py ${words[*]}"
    command+=("$HPCSIM_VENV/bin/python" "$HPCSIM_ROOT/main.py" "${words[@]}")
    # In a process group of its own, and deaf to a warning that SLURM sends to the whole job.
    set -m
    (trap '' USR1 && exec "${command[@]}") </dev/null &
    launcher=$!
    set +m
    [[ -z $warned$cancelled ]] || ask_ranks_to_stop "an early signal"
    # A trapped signal ends `wait` early, and the last `wait` gives the real status.
    while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
    wait "$launcher"
    status=$?
    end_leftovers "$launcher"
    launcher=''
    # Rank 0 writes this after a checkpoint. Not every launcher passes the ranks' status on.
    [[ -s $HPCSIM_PROGRESS_FILE ]] && progress=$(<"$HPCSIM_PROGRESS_FILE") && status=75
    rm -f "$HPCSIM_PROGRESS_FILE" "$HPCSIM_STOP_FILE"

    if ((status == 0)); then
        say "Finished."
    elif [[ -n $cancelled ]]; then
        say "Ended by SLURM, and not requeued by this script. The same command resumes."
    elif ((status == 75)); then
        requeue_if_worthwhile "$progress"
        status=$?
    else
        say "Failed with status $status, and not requeued."
    fi
    exit "$status"
}
