# A reboot gives each child its grace, and brings back only what is meant to run.

run() {
	dpkg -i /rig/new.deb
	declare_service auto 'autostart = true'
	holdfast reload
	holdfast ensure auto
	holdfast stop auto
	holdfast ensure ordered --restart always -- "${child[@]}"
	holdfast ensure saver --ready check:'test -e trapped' --kill-grace 2min -- \
		bash -c 'trap "sleep 3; touch saved; exit" TERM; touch trapped; sleep 1000 & wait'
	reboot_machine
}

after_boot() {
	test -e saved
	same "the number of stop signals" "$(noted term)" 2
	# A status wakes no daemon.
	eventually shows ordered '.state == "ready" and .generation == 2'
	eventually shows auto '.state == "ready" and .generation == 2'
	same "the one with no order" "$(entry saver .state)" dormant
	holdfast status --retained
}
