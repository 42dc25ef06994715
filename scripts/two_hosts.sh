#!/usr/bin/env bash
# Runs a command on two hosts that it makes of this machine: two_hosts.sh RANKS_A_HOST COMMAND...
#
# Each host is a network namespace with its own name, shared memory and cache. They are
# linked only to each other. It needs root, iproute2, and MPICH's mpirun on the PATH.
#
#   HOSTS    the start of their names; they are ${HOSTS}a and ${HOSTS}b
#   CACHES   a folder in which they keep their caches from one call to the next
#   PRIVATE  a folder of which host b sees an empty copy, as if no file system were shared
#
# To kill all that runs on a host, the launcher's agent included: two_hosts.sh --kill HOST
set -euo pipefail
self="$(realpath "$0")"

case "$1" in
--kill)
    ip netns pids "$2" | xargs -r kill -KILL
    exit
    ;;
--inside)
    hostname "$2"
    mount -t tmpfs none /dev/shm
    [[ "$2" != *b || -z "${PRIVATE:-}" ]] || mount -t tmpfs none "$PRIVATE"
    export XDG_CACHE_HOME="$CACHES_OF_HOSTS/${2: -1}"
    shift 2
    exec bash -c "$*"
    ;;
-x) # MPICH calls this script in place of ssh, as: -x ADDRESS COMMAND...
    host="$HOSTS$([[ "$2" = *.1 ]] && echo a || echo b)"
    shift 2
    exec ip netns exec "$host" unshare --mount --uts "$self" --inside "$host" "$@"
    ;;
esac

export HOSTS="${HOSTS:-fracopt$$}"
ranks="$1"
shift
caches="${CACHES:-$(mktemp -d)}"

remove() {
    for host in "${HOSTS}a" "${HOSTS}b"; do
        ip netns pids "$host" | xargs -r kill -KILL || true
        ip netns delete "$host" || true
    done 2> /dev/null
    [[ -n "${CACHES:-}" ]] || rm -rf "$caches"
}
trap remove EXIT

ip netns add "${HOSTS}a"
ip netns add "${HOSTS}b"
ip link add wire netns "${HOSTS}a" type veth peer name wire netns "${HOSTS}b"
for pair in a:1 b:2; do
    host="$HOSTS${pair%:*}"
    ip -n "$host" address add "10.77.0.${pair#*:}/24" dev wire
    ip -n "$host" link set lo up
    ip -n "$host" link set wire up
done
until ip -n "${HOSTS}a" link show wire | grep -q "state UP" &&
    ip -n "${HOSTS}b" link show wire | grep -q "state UP"; do sleep 0.2; done

# With UCX over TCP even a plain DOLFINx script hangs. With -genvnone each keeps its own cache.
export MPIR_CVAR_CH4_NETMOD=ofi FI_PROVIDER=tcp FI_TCP_IFACE=wire CACHES_OF_HOSTS="$caches"
"$self" -x 10.77.0.1 "$(printf '%q ' mpirun -genvnone -launcher ssh -launcher-exec "$self" -iface wire \
    -hosts "10.77.0.1:$ranks,10.77.0.2:$ranks" -n $((2 * ranks)) "$@")"
