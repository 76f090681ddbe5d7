# An upgrade from the last release replaces the daemon, and no child or caller notices.

run() {
	dpkg -i /rig/released.deb
	declare_service app 'restart = "on-failure"'
	holdfast reload
	holdfast ensure app
	holdfast ensure job --ready none -- "${child[@]}"
	same "the daemon" "$(holdfast status --json | jq -r .daemon.version)" v0.0.1
	before=$(children)

	while [[ ! -e upgraded ]]; do
		holdfast ensure app
		sleep 0.5
	done &
	dpkg -i /rig/new.deb
	touch upgraded
	wait $!
	same "the daemon" "$(holdfast status --json | jq -r .daemon.version)" v0.0.2
	same "the children" "$(children)" "$before"
	same "the number of stop signals" "$(noted term)" 0

	kill -KILL "$(entry app .pid)"
	eventually shows app '.state == "ready" and .generation == 2'
	holdfast stop app job
	exits 1 "" pgrep -x child
}

children() { holdfast status --json app job | jq -c '[.ids[] | [.id, .state, .pid, .generation]]'; }
