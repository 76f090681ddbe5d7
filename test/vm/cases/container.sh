# The recipe's image runs under podman and crun, with podman's seccomp filter and Docker's
# default capabilities. The machine has no network, so a minimal Debian that already has
# Redis stands in for the base image.

capabilities=CHOWN,DAC_OVERRIDE,FOWNER,FSETID,KILL,SETGID,SETUID,SETPCAP,NET_BIND_SERVICE,NET_RAW,SYS_CHROOT,MKNOD,AUDIT_WRITE,SETFCAP

start_container() {
	podman run --detach --replace --name store --hostname store --stop-timeout 45 --network none --cap-drop ALL --cap-add "$capabilities" \
		-v state:/var/lib/holdfast -v data:/srv/store -v /rig:/rig:ro -v /work:/work store
	eventually podman exec store test -S /var/lib/holdfast/control.sock
	eventually redis ping
}

inside() { podman exec store holdfast "$@"; }

redis() { podman exec store sh -c 'redis-cli -s "$(holdfast ensure store)" "$@"' sh "$@"; }

run() {
	grep -qw overlay /proc/filesystems || insmod /opt/overlay.ko
	podman import --quiet /opt/base.tar "docker.io/library/$(sed -n 's/^FROM //p' /rig/Containerfile)"
	mkdir image
	cp /rig/Containerfile /rig/store.hcl image
	dpkg-deb --fsys-tarfile /rig/new.deb | tar -xO ./usr/bin/holdfast | install -m 755 /dev/stdin image/holdfast
	podman build --quiet --network none --pull=never -f image/Containerfile -t store image

	start_container
	exits 0 "Seccomp:	2" podman exec store cat /proc/1/status
	same "the tracking" "$(inside status --json | jq -r .daemon.tracking)" process
	# The machine has no modules for sock_diag.
	same "what doctor misses" "$(missing inside)" "descriptors sock-diag"
	redis set colour red

	declare_shedder /work
	podman exec store cp /work/shedder.hcl /etc/holdfast
	inside reload
	shedder_holds_its_id inside

	# A stop lets Redis save, and a kill leaves no lock behind.
	podman stop store
	same "the exit code" "$(podman inspect --format '{{.State.ExitCode}}' store)" 0
	start_container
	same "the colour" "$(redis get colour)" red
	podman kill store
	start_container
	same "the generation" "$(inside status --json store | jq '.ids[0].generation')" 3
	inside status --retained
	podman rm --force --volumes store
}
