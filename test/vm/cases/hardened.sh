# The daemon survives the usual hardening of its unit, and keeps its promise there.

# harden [LINE...] restarts the unit with the usual settings, and with more of them.
harden() {
	mkdir -p /run/systemd/system/holdfast.service.d
	cat - <(printf '%s\n' "$@") >/run/systemd/system/holdfast.service.d/hardened.conf <<-'UNIT'
		[Service]
		SystemCallFilter=@system-service
		SystemCallArchitectures=native
		CapabilityBoundingSet=CAP_CHOWN CAP_DAC_OVERRIDE CAP_FOWNER CAP_KILL CAP_SETGID CAP_SETUID
		RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6
		NoNewPrivileges=yes
		ProtectSystem=strict
		ReadWritePaths=/var/lib/holdfast /work
		ProtectHome=yes
		PrivateTmp=yes
		PrivateDevices=yes
		ProtectProc=invisible
		ProtectClock=yes
		ProtectHostname=yes
		ProtectKernelTunables=yes
		ProtectKernelModules=yes
		ProtectKernelLogs=yes
		RestrictRealtime=yes
		RestrictSUIDSGID=yes
		LockPersonality=yes
		MemoryDenyWriteExecute=yes
	UNIT
	systemctl daemon-reload
	systemctl restart holdfast.service
	daemon=$(unit MainPID)
}

tracking() { holdfast status --json | jq -r .daemon.tracking; }

run() {
	dpkg -i /rig/new.deb
	declare_service app 'user = "nobody"' 'cwd = "/"' 'watchdog = "1h"'
	declare_shedder /etc/holdfast
	cat >/etc/holdfast/web.hcl <<-'HCL'
		service "web" {
		  command = ["sh", "-c", "exec /rig/child -evidence /work -tcp 127.0.0.1:$PORT"]
		  user    = "nobody"
		  port    = "auto"
		}
	HCL
	harden
	same "the tracking" "$(tracking)" cgroup
	pid=$(nice -n 5 holdfast ensure niced --json -- "${child[@]}" | jq .pid)
	same "the child's nice" "$(ps -o nice= -p "$pid" | xargs)" 5
	pid=$(holdfast ensure app --json | jq .pid)
	grep -qzx "WATCHDOG_PID=$pid" "/proc/$pid/environ"
	eventually holdfast ensure web # An emulated machine can be too slow for the first look at the port.
	same "the generation of a service with a port" "$(entry web .generation)" 1
	install -m 755 /etc/passwd text
	exits 3 "#!" nice holdfast ensure broken -- ./text
	# This shell has everything, so only the daemon can have found these.
	same "what doctor misses" "$(missing holdfast)" "descriptors pidfd-getfd sock-diag"
	same "the daemon" "$(unit MainPID)" "$daemon"

	# These two take cgroup tracking away. The children of the last daemon are still found.
	harden RestrictNamespaces=yes ProtectControlGroups=yes
	same "the tracking" "$(tracking)" process
	same "the adopted pid" "$(holdfast ensure app --json | jq .pid)" "$pid"
	shedder_holds_its_id holdfast
	holdfast stop app web niced
	same "the daemon" "$(unit MainPID)" "$daemon"

	# The filter now kills for a change of priority, user or owner.
	harden 'SystemCallFilter=~@privileged @resources' CapabilityBoundingSet=
	nice -n 5 holdfast ensure niced -- "${child[@]}"
	exits 3 "seccomp filter" holdfast ensure app
	exits 0 "priorities other-users signals" missing holdfast
	holdfast stop niced
	same "the daemon" "$(unit MainPID)" "$daemon"
	exits 1 "" pgrep -x child
}
