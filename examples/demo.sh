#!/bin/sh
# A tour of the promise, in a scratch directory. `make demo` puts holdfast and
# the example worker on the PATH. Each step checks what it shows.
set -eu

scratch=$(mktemp -d)
export HOLDFAST_DIR="$scratch/state" HOLDFAST_CONFIG="$scratch/config"
cd "$scratch"
gateway=
cleanup() {
	if [ -n "$gateway" ]; then kill "$gateway" && wait "$gateway" || true; fi
	holdfast resolve stuck --kill >/dev/null 2>&1 || true
	holdfast shutdown --stop-all
	rm -rf "$scratch"
}
trap cleanup EXIT
trap 'exit 130' INT TERM

step() { printf '\n== %s\n' "$1"; }
show() {
	printf '$ %s\n' "$*"
	"$@"
}
check() { "$@" || { echo "demo: unexpected: not $*" >&2 && exit 1; }; }
pid_of() { holdfast status "$1" | sed -n 's/^ *pid *\([0-9]*\).*/\1/p'; }
await_dormant() { holdfast wait "$1" --until 'state == "dormant"' --timeout 30s >/dev/null; }

step "Forty callers at once, with no daemon running, get one process"
echo '$ holdfast ensure chat --json -- worker serve chat    (40 times, in parallel)'
caller=0
while [ $((caller += 1)) -le 40 ]; do
	holdfast ensure chat --json -- worker serve chat >"answer.$caller" &
done
wait
sed 's/.*"outcome":"\([a-z]*\)".*"pid":\([0-9]*\).*/\1, pid \2/' answer.* | sort | uniq -c | tee tally
check grep -q '^ *40 ready' tally
socket=$(holdfast ensure chat)
worker say "$socket" "hello"

step "The daemon is killed; the next one adopts the worker"
worker=$(pid_of chat)
show kill -KILL "$(holdfast status --json | sed 's/^{"daemon":{"pid":\([0-9]*\).*/\1/')"
worker say "$(holdfast ensure chat)" "still there?"
check test "$(pid_of chat)" = "$worker"

step "The worker is killed; the next ensure resumes it with its state"
show kill -KILL "$worker"
await_dormant chat
worker say "$(holdfast ensure chat)" "welcome back" | tee reply
check grep -q '"hello" "still there?" "welcome back"' reply

step "A worker hangs and ignores SIGTERM; a timeout is not a release"
code=0
show holdfast ensure stuck --ready-timeout 1s --kill-grace 500ms --no-force-kill -- worker hang 2>&1 || code=$?
check test "$code" = 4
show holdfast status

step "It exits, and the lock frees itself"
show kill -KILL "$(pid_of stuck)"
await_dormant stuck
show holdfast events stuck
check holdfast status --retained

step "Two tenants are woken by their first HTTP request"
mkdir -p config
tee config/tenants.hcl <<HCL
service "tenant" {
  command       = ["$(command -v worker)", "web", instance]
  cwd           = ".."
  idle_timeout  = "1s"
  max_instances = 10
}
gateway {
  listen = "127.0.0.1:0"
  route "tenant" {
    host   = "{instance}.localhost"
    create = true
  }
}
HCL
show holdfast reload
echo '$ holdfast gateway &'
mkfifo address
holdfast gateway >address &
gateway=$!
read -r address <address
show worker post "$address" alice.localhost "I am Alice"
show worker post "$address" bob.localhost "I am Bob"

step "Nobody calls, so both are stopped"
await_dormant tenant@alice
await_dormant tenant@bob
show holdfast status tenant@alice tenant@bob

step "The next requests resume them, each with its own state"
show worker post "$address" alice.localhost "back again" | tee reply
check grep -q '\["I am Alice" "back again"\]' reply
show worker post "$address" bob.localhost "me too" | tee reply
check grep -q '\["I am Bob" "me too"\]' reply
