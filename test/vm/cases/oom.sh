# The kernel kills one child for memory. It is recorded so, and nothing else is disturbed.

run() {
	dpkg -i /rig/new.deb
	systemctl set-property --runtime holdfast.service MemoryMax=128M
	bystander=$(holdfast ensure bystander --json -- "${child[@]}" | jq .pid)
	daemon=$(unit MainPID)

	# tail keeps a line in memory until it ends. The second life is modest.
	holdfast ensure hog --ready none --restart on-failure -- \
		sh -c 'test -e fed && exec sleep 1000; touch fed; exec tail /dev/zero'
	eventually shows hog '.state == "running" and .generation == 2'
	same "the signal" "$(entry hog .last_exit.signal)" KILL
	same "the kernel's count" "$(grep '^oom_kill ' "/sys/fs/cgroup$(unit ControlGroup)/memory.events")" "oom_kill 1"
	same "the daemon" "$(unit MainPID)" "$daemon"
	same "the bystander" "$(entry bystander '"\(.state) \(.pid)"')" "ready $bystander"
}
