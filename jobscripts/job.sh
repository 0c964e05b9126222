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

# Arguments: those of main.py.
run_until_done() {
    if (($# == 0)); then
        say "Name a card: sbatch SCRIPT CARD.yaml [options]"
        exit 2
    fi
    local launcher='' warned='' cancelled='' status progress=0 word words=() command
    # SIGTERM to a launcher can kill its ranks at once. Every launcher passes SIGUSR1 on.
    trap 'warned=1; [[ -z $launcher ]] || kill -USR1 "$launcher" 2>/dev/null' USR1
    trap 'cancelled=1; [[ -z $launcher ]] || kill -USR1 "$launcher" 2>/dev/null' TERM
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
    rm -f "$HPCSIM_PROGRESS_FILE"
    read -ra command <<<"${LAUNCHER:?}"
    say "Job $SLURM_JOB_ID, restart ${SLURM_RESTART_COUNT:-0}: $LAUNCHER python main.py ${words[*]}"
    "${command[@]}" "$HPCSIM_VENV/bin/python" "$HPCSIM_ROOT/main.py" "${words[@]}" &
    launcher=$!
    # A trapped signal ends `wait` early, and the last `wait` gives the real status.
    while kill -0 "$launcher" 2>/dev/null; do wait "$launcher"; done
    wait "$launcher"
    status=$?
    launcher=''
    [[ -s $HPCSIM_PROGRESS_FILE ]] && progress=$(<"$HPCSIM_PROGRESS_FILE")
    rm -f "$HPCSIM_PROGRESS_FILE"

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
