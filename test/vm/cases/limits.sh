# Limits hold through a restart of the unit, and a kill for memory_max hits one instance and is named.

limit() { cat "/sys/fs/cgroup$(cut -d: -f3 "/proc/$(entry "$1" .pid)/cgroup")/$2"; }

no_scope() { [[ -z $(systemctl list-units --no-legend 'holdfast-limits-*') ]]; }

run() {
	dpkg -i /rig/new.deb
	cat >/etc/holdfast/app.hcl <<-'END'
		service "app" {
		  command    = ["sh", "-c", "until test -e \"feed-$HOLDFAST_ID\"; do sleep 1; done; exec tail /dev/zero"]
		  cwd        = "/work"
		  ready      = "none"
		  memory_max = "32MiB"
		  cpu_max    = "50%"
		  tasks_max  = 20
		}
	END
	holdfast reload
	holdfast ensure app@hog
	calm=$(holdfast ensure app@calm --json | jq .pid)
	plain=$(holdfast ensure plain --json -- "${child[@]}" | jq .pid)

	systemctl restart holdfast.service
	same "the limits" "$(limit app@hog memory.max) $(limit app@hog cpu.max) $(limit app@hog pids.max)" "33554432 50000 100000 20"
	touch feed-app@hog
	eventually shows app@hog '.state == "dormant"'
	same "the cause" "$(entry app@hog .last_exit.cause)" oom
	exits 0 "(oom)" holdfast status app@hog
	same "the others" "$(entry app@calm .pid) $(entry plain .pid)" "$calm $plain"

	# The new daemon can limit too, and the last child of a scope keeps its evidence.
	holdfast ensure app@late
	same "the limit of a later one" "$(limit app@late memory.max)" 33554432
	holdfast stop app@late
	systemctl restart holdfast.service
	touch feed-app@calm
	eventually shows app@calm '.last_exit.cause == "oom"'
	holdfast shutdown --stop-all
	eventually no_scope

	# With no unit, the daemon makes room in the cgroup that it was given.
	systemd-run --quiet --scope --property=Delegate=yes \
		holdfast ensure own --dir /work/own --ready none --memory-max 32MiB -- tail /dev/zero
	export HOLDFAST_DIR=/work/own
	eventually shows own '.last_exit.cause == "oom"'
	holdfast shutdown --stop-all
}
