# The package leaves a daemon running under the system's systemd, for root and a group.

run() {
	dpkg -i /rig/new.deb
	same "the units" "$(systemctl is-enabled holdfast.socket holdfast.service | xargs)" "enabled enabled"
	same "the service" "$(unit ActiveState)" active
	same "the tracking" "$(holdfast status --json | jq -r .daemon.tracking)" cgroup

	declare_service app 'user = "nobody"' 'cwd = "/"'
	echo 'access { group = "users" }' >/etc/holdfast/access.hcl
	systemctl reload holdfast
	socket=$(as_user 1000 users holdfast ensure app@1)
	pid=$(entry app@1 .pid)
	same "the pid that answers a member" "$(as_user 1000 users /rig/child -dial "$socket")" "$pid"
	exits 0 /holdfast.service/holdfast- cat "/proc/$pid/cgroup"
	exits 1 "access denied" as_user 1001 1001 holdfast ensure app@1
	holdfast doctor

	# A daemon that cannot start sends its callers to a journal that has the reason.
	mkdir /run/systemd/system/holdfast.service.d
	printf '[Service]\nEnvironment=HOLDFAST_TRACKING=nonsense\nRestartSec=3s\n' >/run/systemd/system/holdfast.service.d/bad.conf
	systemctl daemon-reload
	systemctl stop holdfast.service
	exits 1 "journalctl -e -u holdfast.service" holdfast ensure app@1
	exits 0 nonsense journalctl -e -u holdfast.service
	rm -r /run/systemd/system/holdfast.service.d
	systemctl daemon-reload
	systemctl restart holdfast.service
	same "the adopted pid" "$(holdfast ensure app@1 --json | jq .pid)" "$pid"
	same "the number of stop signals" "$(noted term)" 0
}
