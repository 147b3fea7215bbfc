#!/usr/bin/env bash
# A one-node SLURM on the loopback interface, for tests. Needs root on Debian or Ubuntu, and
# installs the packages if they are missing. All its state is under DIR.
#   eval "$(local-cluster.sh start DIR)"   prints: export SLURM_CONF=...
#   local-cluster.sh stop DIR
# LOCAL_SLURM_CPUS: CPUs the node advertises (default 8).
# LOCAL_SLURM_ARRAY: MaxArraySize (default 4).
# LOCAL_SLURM_PORT: first of two loopback ports (default 16817).
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

die() { echo "local-cluster: $*" >&2; exit 1; }

# retry SECONDS COMMAND...
retry() {
    local end=$((SECONDS + $1)); shift
    until "$@"; do ((SECONDS < end)) || return 1; sleep 0.1; done
}

# True if the pid file names a live process whose arguments point into DIR.
alive() {
    local pid
    pid=$(cat "$dir/$1.pid" 2>/dev/null) && [[ $pid ]] &&
        grep -qsaF -- "$dir/" "/proc/$pid/cmdline"
}
gone() { ! alive "$1"; }
node_idle() { [[ $(timeout 5 sinfo -h -o %t 2>/dev/null) == idle ]]; }
queue_empty() { [[ -z $(timeout 5 squeue -h -o %i 2>/dev/null) ]]; }

install_packages() {
    local want=(slurm-wlm munge libpmix-dev)
    [[ $(dpkg-query -Wf '${db:Status-Status}\n' "${want[@]}" 2>/dev/null |
        grep -cx installed) == "${#want[@]}" ]] && return
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${want[@]}"
}

write_config() {
    local port=${LOCAL_SLURM_PORT:-16817}
    cat >"$SLURM_CONF" <<EOF
ClusterName=mpiqueue-test
SlurmctldHost=$host(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
# Listen on the host name's address only.
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
# A requeued job waits until its credential has expired: two minutes by default.
AuthInfo=socket=$dir/munge.sock,cred_expire=5
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
TmpFS=$dir/tmp
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$dir/jobs.log
MailProg=/bin/true
# No cgroups, no CPU binding.
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait=5
# Small, so that a small sweep goes beyond it.
MaxArraySize=${LOCAL_SLURM_ARRAY:-4}
ReturnToService=2
# Accept the node size below whatever the hardware is.
SlurmdParameters=config_overrides
NodeName=$host NodeAddr=127.0.0.1 CPUs=${LOCAL_SLURM_CPUS:-8} RealMemory=16000
PartitionName=local Nodes=ALL Default=YES MaxTime=INFINITE State=UP
PartitionName=short Nodes=ALL MaxTime=5 State=UP
EOF
}

start() {
    local name addrs
    ((EUID == 0)) || die "start needs root"
    for name in munged slurmctld slurmd; do
        gone $name || die "$name is already running in $dir"
    done
    host=$(hostname -s)
    addrs=$(getent -A ahostsv4 "$(hostname)" | cut -d' ' -f1) || true
    [[ $addrs ]] && ! grep -qvx 127.0.0.1 <<<"$addrs" ||
        die "the host name must resolve to 127.0.0.1 only"
    install_packages >&2
    mkdir -p "$dir"/{state,spool,tmp}
    write_config
    (umask 077; head -c 128 /dev/urandom >"$dir/munge.key")

    trap 'stop; echo "local-cluster: start failed, see $dir/*.log" >&2' EXIT
    {
        # --force accepts a DIR that only root can enter.
        munged --force --socket="$dir/munge.sock" --key-file="$dir/munge.key" \
            --pid-file="$dir/munged.pid" --log-file="$dir/munged.log" --seed-file="$dir/munge.seed"
        # -c discards the jobs of an earlier run.
        slurmctld -c -i -f "$SLURM_CONF"
        slurmd -c -N "$host" -f "$SLURM_CONF"
    } </dev/null >"$dir/start.log" 2>&1
    retry 30 node_idle
    trap - EXIT
    printf 'export SLURM_CONF=%q\n' "$SLURM_CONF"
}

stop() {
    local name
    # Running jobs outlive slurmd, so cancel them first.
    if alive slurmctld; then
        for name in local short; do timeout 10 scancel --partition=$name || true; done
        retry 20 queue_empty || echo "local-cluster: some jobs did not end" >&2
    fi
    for name in slurmd slurmctld munged; do
        if alive $name; then
            kill "$(<"$dir/$name.pid")" || true
            retry 10 gone $name || kill -KILL "$(<"$dir/$name.pid")"
        fi
        rm -f "$dir/$name.pid"
    done
}

[[ $# == 2 && $1 =~ ^(start|stop)$ && $2 ]] || die "usage: $0 start|stop DIR"
dir=$(realpath -m -- "$2")
# DIR goes unquoted into slurm.conf and into Unix socket paths.
[[ $dir =~ ^[A-Za-z0-9_./+-]{2,70}$ ]] || die "DIR must be at most 70 characters from A-Za-z0-9_./+-"
export SLURM_CONF=$dir/slurm.conf
"$1"
