# What every case may use.

# The test child notes in /work/journal when it starts, is told to stop, or overlaps another.
child=(/rig/child -evidence /work)

trap 'echo "${BASH_SOURCE[0]:-}:$LINENO: $BASH_COMMAND" >&2' ERR

perform() {
	[[ $1 != run ]] || start_afresh
	cd /work
	"$1"
	same "the number of overlaps" "$(noted overlap)" 0
}

# start_afresh clears away the last case, however that ended.
start_afresh() {
	if [[ -d /work ]]; then touch /work/gate; fi
	if [[ -e /usr/bin/holdfast ]]; then dpkg --purge holdfast; fi
	rm -rf /work /var/lib/holdfast /etc/holdfast /run/systemd/system{,.control}/holdfast.*
	install -d -m 777 /work
	install -m 666 /dev/null /work/journal
}

# declare_service NAME [LINE...] declares a service that runs the test child.
declare_service() {
	local name=$1
	shift
	printf '%s\n' "service \"$name\" {" 'command = ["/rig/child", "-evidence", "/work"]' "$@" '}' >"/etc/holdfast/$name.hcl"
}

# declare_shedder DIRECTORY declares a service of another user whose first process exits.
# What it leaves has reset its tag and closed descriptor 3, so only its output shows it.
declare_shedder() {
	cat >"$1/shedder.hcl" <<-'HCL'
		service "shedder" {
		  command = ["sh", "-c", "prlimit --locks=unlimited /rig/child -evidence /work -socket= 3>&- &"]
		  user    = "nobody"
		  ready   = "none"
		}
	HCL
}

# shedder_holds_its_id HOLDFAST wants that service to be followed, and then stopped.
shedder_holds_its_id() {
	"$1" ensure shedder
	eventually grep -q '^start .* shedder$' /work/journal
	same "the shedder's generation" "$("$1" ensure shedder --json | jq .generation)" 1
	"$1" stop shedder
	grep -q '^term .* shedder$' /work/journal
}

# missing HOLDFAST lists the facilities that doctor finds missing.
missing() { "$1" doctor --json | jq -r '[.findings[] | select(.detail | startswith("not available")).check] | join(" ")'; }

# entry ID FILTER prints part of an ID's status.
entry() { holdfast status --json "$1" | jq -r ".ids[0] | $2"; }

# shows ID FILTER succeeds if the filter is true of the ID's status.
shows() { [[ $(entry "$1" "$2") = true ]]; }

# unit PROPERTY prints a property of holdfast.service.
unit() { systemctl show --value --property "$1" holdfast.service; }

# noted WHAT counts the journal's lines of a kind: start, term or overlap.
noted() { grep -c "^$1 " /work/journal || true; }

# as_user UID GID COMMAND... runs a command against the system's daemon.
as_user() { HOLDFAST_DIR=/var/lib/holdfast setpriv --reuid "$1" --regid "$2" --clear-groups "${@:3}"; }

same() {
	[[ $2 = "$3" ]] || { echo "$1 is '$2', want '$3'" >&2 && return 1; }
}

# exits CODE TEXT COMMAND... wants a command to exit with the code, and to say the text.
exits() {
	local said code=0
	said=$("${@:3}" 2>&1) || code=$?
	[[ $code = "$1" && $said = *"$2"* ]] || { echo "${*:3} exited $code, want $1 and '$2': $said" >&2 && return 1; }
}

eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2 && return 1; }
		sleep 0.5
	done
}

reboot_machine() { echo 'systemctl reboot' >/rig/rebooting; }

# prepare_power_cut puts the rig and all so far on the disk. What a case does after
# it is lost, unless holdfast syncs it.
prepare_power_cut() {
	echo 'echo b >/proc/sysrq-trigger' >/rig/rebooting
	sysctl -q vm.dirty_writeback_centisecs=0
	mount -o remount,commit=3600 /
	sync
}
