#!/usr/bin/env bash
# usage: image.sh DIRECTORY
#
# Builds the test machine: DIRECTORY/kernel, and DIRECTORY/disk with a small
# Debian on it. The machine's one job is to unpack its second disk into /rig at
# its first boot, and to run /rig/boot.sh at each.
set -euo pipefail
image=$1
mkdir -p "$image"
work=$(mktemp -d "$image/build-XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
root=$work/root

# The cloud kernel has ext4 and NVMe built in, so it boots with no initrd, modules or udev.
kernel=$(apt-cache depends linux-image-cloud-amd64 | sed -n 's/.*Depends: \(linux-image-[0-9].*\)/\1/p')
(cd "$work" && apt-get download -qq -o APT::Sandbox::User=root "$kernel")
dpkg-deb --fsys-tarfile "$work"/linux-image-*.deb | tar -xO --wildcards './boot/vmlinuz-*' >"$work/kernel"

debian() {
	mmdebstrap --quiet --dpkgopt='path-exclude=/usr/share/locale/*' --dpkgopt='path-exclude=/usr/share/doc/*' \
		"${@:2}" "$(. /etc/os-release && echo "$VERSION_CODENAME")" "$1"
}
debian "$root" --variant=essential --include=systemd-sysv,dbus,procps,jq,podman,crun,kmod

# Containers need one module. With no network, their base image has to have its packages already.
dpkg-deb --fsys-tarfile "$work"/linux-image-*.deb | tar -xO --wildcards '*/overlayfs/overlay.ko*' >"$root/opt/overlay.ko"
debian "$root/opt/base.tar" --variant=apt --include=redis-server --customize-hook=': >"$1/etc/apt/sources.list"'

cat >"$root/etc/systemd/system/rig.service" <<'UNIT'
[Unit]
After=multi-user.target

[Service]
ExecStart=sh -c 'test -d /rig || { mkdir /rig && tar -xf /dev/nvme0n2 -C /rig; } && exec bash /rig/boot.sh'
StandardOutput=file:/dev/ttyS1
Environment=HOME=/root

[Install]
WantedBy=graphical.target
UNIT
systemctl --quiet --root="$root" enable rig.service
systemctl --quiet --root="$root" mask getty.target serial-getty@.service timers.target
# These would slow each boot, and have podman note that there is no overlay before a case loads it.
systemctl --quiet --root="$root" mask podman.service podman.socket podman-restart.service podman-auto-update.service
# An empty machine ID would be made anew after a power cut.
systemd-machine-id-setup --root="$root" 2>/dev/null

mke2fs -q -t ext4 -E lazy_itable_init=0 -d "$root" "$work/disk" 2G
mv "$work/kernel" "$work/disk" "$image"
