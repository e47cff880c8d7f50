#!/usr/bin/env bash
# Start a one-node Slurm of our own on loopback, and process a simulated study on it twice: with
# --plugin SLURM, and with the job-array script of docs/clusters.md. Slurm ends any job that uses
# more memory than it asked for. Needs Debian's slurm-wlm and munge, and touches neither's set-up.
#
#   PORT  the first of two free ports; default: 16817
set -euo pipefail
cd "$(dirname "$0")/.."

fail() {
    echo "slurm-test: $*" >&2
    exit 1
}
PATH=$PATH:/usr/sbin
for command in munged slurmctld slurmd sbatch; do
    command -v "$command" >/dev/null || fail "$command is missing: apt-get install slurm-wlm munge"
done
command -v bids-eegfmri >/dev/null || fail "bids-eegfmri is not on PATH: use make slurm-test"
node=$(hostname -s)
# Slurm listens on every address or on that of the host's name.
[[ $(getent ahostsv4 "$node") == 127.* ]] || fail "the name $node is not a loopback address"

scratch=$(mktemp -d)
chmod 755 "$scratch"
export SLURM_CONF=$scratch/slurm.conf
daemons=()
stop() {
    local status=$?
    if ((${#daemons[@]} == 3)); then
        timeout 10 scancel --user "$(id -un)" || true
        for _ in $(seq 30); do
            [[ -n $(timeout 5 squeue --noheader) ]] || break
            sleep 1
        done
    fi
    for pid in "${daemons[@]}"; do
        kill "$pid" 2>/dev/null && wait "$pid" || true
    done
    if ((status == 0)); then rm -rf "$scratch"; else echo "The logs are in $scratch" >&2; fi
}
trap stop EXIT

port=${PORT:-16817}
mkdir "$scratch/state" "$scratch/spool"
cat >"$SLURM_CONF" <<EOF
ClusterName=test
SlurmctldHost=$node
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
JobAcctGatherType=jobacct_gather/linux
JobAcctGatherFrequency=task=1
JobAcctGatherParams=OverMemoryKill
JobCompType=jobcomp/filetxt
JobCompLoc=$scratch/jobs.txt
MailProg=/bin/true
$(slurmd -C | sed -n 1p)
PartitionName=test Nodes=ALL Default=YES State=UP
EOF

echo "== Starting $(slurmd -V)"
(umask 077 && head -c 128 /dev/urandom >"$scratch/munge.key")
munged --foreground --socket "$scratch/munge.socket" --key-file "$scratch/munge.key" \
    --pid-file "$scratch/munge.pid" --seed-file "$scratch/munge.seed" &>"$scratch/munged.log" &
daemons=("$!")
for _ in $(seq 30); do
    [[ -S $scratch/munge.socket ]] || sleep 1
done
slurmctld -D &>"$scratch/slurmctld.log" &
daemons=("$!" "${daemons[@]}")
slurmd -D &>"$scratch/slurmd.log" &
daemons=("$!" "${daemons[@]}")
is_idle() { [[ $(sinfo --noheader --format %T 2>/dev/null) == idle ]]; }
for _ in $(seq 30); do
    is_idle || sleep 1
done
is_idle || fail "the node did not come up"

# The job-array script is taken from the manual, so that what is documented is what is tested.
sed -n '/^#!\/bin\/bash/,/^```/p' docs/clusters.md | sed '$d' >"$scratch/participants.sbatch"
cd "$scratch"
bids-eegfmri-simulate bids --subjects 2

echo "== --plugin SLURM"
bids-eegfmri bids by-plugin participant --participant-label 01 --nprocs 2 \
    --plugin SLURM --plugin-args '{"sbatch_args": "--partition=test --time=30"}'
n_jobs=$(wc -l <jobs.txt)
((n_jobs > 1)) || fail "the steps did not run as jobs"

echo "== Job array"
array=$(sbatch --parsable --array=1-2 participants.sbatch bids by-array)
sbatch --wait --dependency="afterany:$array" --mem=2G --wrap 'bids-eegfmri bids by-array group'

if grep -v JobState=COMPLETED jobs.txt; then fail "these jobs did not complete"; fi
for file in by-plugin/sub-01.html by-array/{sub-01.html,sub-02.html,group.html}; do
    [[ -s $file ]] || fail "$file was not written"
done
cmp {by-plugin,by-array}/sub-01/eeg/*_desc-clean_eeg.eeg || fail "the two runs' EEG differs"
echo "== The Slurm test passed, with $n_jobs jobs from the plugin"
