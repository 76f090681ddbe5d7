#!/usr/bin/env bash
# usage: run.sh [CASE...]
#
# Runs the files in cases/, or those named, in an emulated machine that has systemd as
# its pid 1. It needs root on Debian, and the packages below. The machine has no
# network, and its disk is thrown away. `make test-vm` runs this.
set -euo pipefail
cd "$(dirname "$0")/../.."
export PATH=$PATH:/usr/sbin

released=8ae70b7
cache=${XDG_CACHE_HOME:-$HOME/.cache}/holdfast-vm
image=$cache/$(sha256sum <test/vm/image.sh | cut -c1-12)

fail() {
	echo "cannot test in a machine: $*" >&2
	exit 1
}

for need in qemu-system-x86_64:qemu-system-x86 mmdebstrap:mmdebstrap mke2fs:e2fsprogs systemctl:systemd git:git; do
	command -v "${need%:*}" >/dev/null || fail "${need%:*} is missing: apt-get install ${need#*:}"
done
(($#)) || set -- $(basename -s .sh test/vm/cases/*.sh)
for name; do
	[[ -f test/vm/cases/$name.sh ]] || fail "test/vm/cases has no $name.sh"
done

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# package builds the .deb of the tree in a directory, with a version, as a file.
package() {
	ARCHES=amd64 DIST=$work/dist VERSION=$2 sh "$1/packaging/dist.sh" >/dev/null
	mv "$work"/dist/*.deb "$3"
}

if [[ ! -e $image/disk ]]; then
	echo "building the machine in $image"
	bash test/vm/image.sh "$image"
fi
if [[ ! -e $cache/$released.deb ]]; then
	git archive --prefix=released/ "$released" | tar -xC "$work"
	package "$work/released" v0.0.1 "$cache/$released.deb"
fi

mkdir "$work/rig"
cp -R test/vm/{boot.sh,helpers.sh,cases} examples/services/{Containerfile,store.hcl} "$work/rig"
cp "$cache/$released.deb" "$work/rig/released.deb"
package . v0.0.2 "$work/rig/new.deb"
CGO_ENABLED=0 GOARCH=amd64 go build -o "$work/rig/child" ./internal/dev/testkit/child
printf '%s\n' "$@" >"$work/rig/queue"
tar -cf "$work/rig.tar" -C "$work/rig" --mode=a+rX .

# The snapshot lasts through the guest's reboots. The first serial port is the console.
timeout --foreground "${VM_TIMEOUT:-30m}" qemu-system-x86_64 -nodefaults -display none -accel "${VM_ACCEL:-tcg}" -m 768 \
	-kernel "$image/kernel" -append 'root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet nvme_core.io_timeout=600' \
	-device nvme,serial=rig -snapshot \
	-drive "id=root,if=none,format=raw,file=$image/disk" -device nvme-ns,drive=root \
	-drive "id=rig,if=none,format=raw,file=$work/rig.tar" -device nvme-ns,drive=rig \
	-serial "file:$work/console" -serial stdio </dev/null | sed -u 's/\r//' | tee "$work/report" || true

grep -q '^[0-9]* passed, ' "$work/report" || fail "it did not finish; its console ends with:"$'\n'"$(tail -n 30 "$work/console")"
grep -qx "$# passed, 0 failed" "$work/report"
