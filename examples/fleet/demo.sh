#!/bin/sh
# Starts etcd and two hosts on loopback, and moves an ID between them.
# It needs etcd and holdfast on the PATH, and leaves nothing behind.
set -eu
for program in etcd holdfast; do
	command -v $program >/dev/null || { echo "this needs $program on the PATH" >&2; exit 1; }
done
client=http://${ETCD_AT:-127.0.0.1:23790} peer=http://${PEER_AT:-127.0.0.1:23800}
work=$(mktemp -d)

# A host is a state directory and its service files.
on() { host=$1; shift; HOLDFAST_DIR=$work/$host/state HOLDFAST_CONFIG=$work/$host holdfast "$@"; }
show() { host=$1; shift; echo "$host\$ holdfast $*"; on "$host" "$@" 2>&1 || echo "(exit $?)"; }
say() { printf '\n# %s\n' "$*"; }
until_so() {
	tries=0
	until "$@" >/dev/null 2>&1; do
		[ $((tries += 1)) -lt 300 ] || { echo "gave up waiting for: $*" >&2; tail "$work/etcd.log" >&2; exit 1; }
		sleep 0.2
	done
}
state_of_a_is() { on b fleet status | grep "^a  *$1"; }
runs_on() { on "$1" status agent | grep running; }

etcd --name demo --data-dir "$work/etcd" --listen-client-urls "$client" --advertise-client-urls "$client" \
	--listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" --initial-cluster "demo=$peer" \
	--auto-compaction-retention 1h >"$work/etcd.log" 2>&1 &
etcd=$!
finish() {
	for host in a b; do on $host shutdown --stop-all >/dev/null 2>&1 || true; done
	kill $etcd 2>/dev/null || true
	wait
	rm -rf "$work"
}
trap finish EXIT
trap 'exit 1' INT TERM

for host in a b; do
	mkdir "$work/$host"
	cp "$(dirname "$0")/power-off" "$work/$host"
	sed "s|ETCD|$client|; s|NAME|$host|" "$(dirname "$0")/host.hcl.in" >"$work/$host/host.hcl"
done
until_so on b fleet status
until_so on a reload
until_so state_of_a_is alive

say "The first host that is asked gets the ID, and the other is told where it is."
show a ensure agent
show b ensure agent

say "Host a loses its daemon. Its child may live, and does, so the ID stays held."
on a shutdown >/dev/null 2>&1
until_so state_of_a_is silent
show b ensure agent
show b fleet status

say "Host b stands by. Once a fence has succeeded, it takes over."
show b start agent --restart always
show b fleet fence a
until_so runs_on b
show b fleet status
