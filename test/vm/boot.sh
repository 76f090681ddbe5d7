# The machine runs this at each boot, to carry on with the cases in /rig/queue.
#
# A case is a file that defines `run`, which finds holdfast not installed. If that
# calls reboot_machine or prepare_power_cut, `after_boot` follows in the next boot.
# Both run in /work, and fail at the first command that does.
cd /rig || exit
touch passed failed

while name=$(head -n 1 queue) && [[ $name ]]; do
	step=run
	if [[ -e rebooting ]]; then
		step=after_boot
		rm rebooting
	fi
	began=$SECONDS
	bash -euE -o pipefail -c '. ./helpers.sh; . "cases/$1.sh"; perform "$2"' case "$name" "$step" >log 2>&1
	status=$?
	if [[ $status = 0 ]]; then
		echo "ok    $name: $step ($((SECONDS - began))s)"
	else
		echo "FAIL  $name: $step"
		{ cat log; holdfast status; journalctl -b -n 30 -o cat -u holdfast.service -u holdfast.socket; } 2>&1 | sed 's/^/      /'
	fi
	if [[ $status = 0 && -e rebooting ]]; then
		stty -F /dev/ttyS1 sane # waits until the line above has been sent
		exec sh rebooting
	fi
	rm -f rebooting
	if [[ $status = 0 ]]; then echo "$name" >>passed; else echo "$name" >>failed; fi
	sed -i 1d queue
done

echo "$(wc -l <passed) passed, $(wc -l <failed) failed"
stty -F /dev/ttyS1 sane
systemctl poweroff --force --force
