# A removal stops the children for good, whoever is calling, and keeps the records.

run() {
	dpkg -i /rig/new.deb
	holdfast ensure app --restart always --kill-grace 10min -- "${child[@]}" -exit-gate /work/gate

	dpkg --remove holdfast &
	removal=$!
	eventually grep -q '^term ' journal
	exits 3 inactive systemctl is-active holdfast.socket
	exits 1 "cannot start the daemon" holdfast ensure app
	while [[ -e /usr/bin/holdfast ]]; do
		holdfast ensure app || true
	done &
	touch gate
	wait "$removal"
	wait $!
	exits 1 "" pgrep -x 'child|holdfast'
	same "the number of starts" "$(noted start)" 1
	same "the service" "$(unit LoadState)" not-found

	dpkg --purge holdfast
	same "the links that are left" "$(find /etc/systemd -name 'holdfast.*')" ""
	dpkg -i /rig/new.deb
	eventually shows app '.state == "ready" and .generation == 2'
}
