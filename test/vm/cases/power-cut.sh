# After a loss of power nothing is held, and the orders and runs that were acknowledged stand.

run() {
	dpkg -i /rig/new.deb
	holdfast ensure once -- "${child[@]}"
	exits 4 "" holdfast ensure unseen --launcher --ready-timeout 3s --kill-grace 100ms -- true
	cat >flow.hcl <<-'HCL'
		formula "f" {
		  task "ask" {
		    command = "echo HOLDFAST_CALLBACK_TOKEN=$HOLDFAST_CALLBACK_TOKEN holdfast flow complete $HOLDFAST_CALLBACK_ID >>answer; sync answer ."
		    async   = true
		  }
		  task "use" { command = ["touch", task.ask.result] }
		}
	HCL

	prepare_power_cut
	holdfast flow run --detach flow.hcl
	eventually run_is waiting
	holdfast ensure ordered --restart always -- "${child[@]}"
	echo lost >unsynced
}

after_boot() {
	same "what was not synced" "$(cat unsynced 2>/dev/null)" ""
	eventually shows ordered '.state == "ready"'
	holdfast status --retained
	same "the one with no order" "$(entry once .state)" dormant
	same "its next life" "$(holdfast ensure once --json | jq .generation)" 2

	same "how often the task ran" "$(wc -l <answer)" 1
	echo '"approved"' | sh answer
	eventually run_is completed
	test -e approved
}

run_is() { [[ $(holdfast flow list --json | jq -r '.runs[0].state') = "$1" ]]; }
