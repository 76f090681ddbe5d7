#!/bin/sh
# Builds a static binary, a tarball and a .deb for each architecture. `make dist`
# runs it with VERSION set. It needs Go, GNU tar and dpkg-deb. With npm it also
# builds the VS Code extension.
#
#   ARCHES  default "amd64 arm64"
#   DIST    where they go, default dist
set -eu
cd "$(dirname "$0")/.."
umask 022

: "${VERSION:?is not set: run make dist}" "${ARCHES:=amd64 arm64}" "${DIST:=dist}"
command -v dpkg-deb >/dev/null || { echo "cannot build a .deb: install dpkg" >&2; exit 1; }
# The commit's time, not today's, so that a build can be reproduced.
: "${SOURCE_DATE_EPOCH:=$(git log -1 --format=%ct 2>/dev/null || date +%s)}"
export SOURCE_DATE_EPOCH CGO_ENABLED=0
version=$(sh packaging/debian/version.sh "$VERSION" "$SOURCE_DATE_EPOCH")

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

build() {
	go build -trimpath -ldflags "-s -w -X github.com/holdfast/holdfast/internal/base/version.stamped=$VERSION" -o "$1" ./cmd/holdfast
}

# share fills a directory with all that is the same on every architecture.
share() {
	go run -trimpath ./internal/dev/gendocs -man "$1/man/man1" -version "$version"
	gzip -9n "$1"/man/man1/*.1
	build "$work/native"
	mkdir -p "$1/bash-completion/completions" "$1/zsh/site-functions" "$1/fish/vendor_completions.d" "$1/doc/holdfast"
	"$work/native" completion bash >"$1/bash-completion/completions/holdfast"
	"$work/native" completion zsh >"$1/zsh/site-functions/_holdfast"
	"$work/native" completion fish >"$1/fish/vendor_completions.d/holdfast.fish"
	cp -R docs/. packaging/prometheus/holdfast.rules.yml "$1/doc/holdfast"
	copyright >"$1/doc/holdfast/copyright"
}

# copyright adds the licences of what is linked in, which ask to go with a binary.
copyright() {
	cat LICENSE
	{
		echo "Go $(go env GOROOT)"
		go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/holdfast | sort -u
	} | while read -r module dir; do
		for file in "$dir"/LICENSE* "$dir"/COPYING* "$dir"/NOTICE*; do
			if [ -f "$file" ]; then
				printf '\n==== %s ====\n\n' "$module"
				cat "$file"
			fi
		done
	done
}

# stage lays out a prefix, such as /usr, whose units name the binary under it.
stage() {
	directory=$1 prefix=$2
	install -D -m 755 "$binary" "$directory/bin/holdfast"
	cp -R "$work/share" "$directory"
	for unit in packaging/systemd/*/*; do
		mkdir -p "$directory/lib/$(dirname "${unit#packaging/}")"
		sed "s|/usr/bin/holdfast|$prefix/bin/holdfast|" "$unit" >"$directory/lib/${unit#packaging/}"
	done
	chmod -R u=rwX,go=rX "$directory"
}

tarball() {
	name=holdfast_${version}_linux_$arch
	stage "$work/$name" /usr/local
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -czf "$DIST/$name.tar.gz" "$name"
}

deb() {
	root=$work/deb-$arch
	stage "$root/usr" /usr
	mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
	mkdir -p "$root/etc/holdfast" "$root/DEBIAN"
	install -m 755 packaging/debian/postinst packaging/debian/prerm packaging/debian/postrm "$root/DEBIAN"
	sed -e "s/@VERSION@/$version/" -e "s/@ARCH@/$arch/" -e "s/@SIZE@/$(du -sk --apparent-size "$root/usr" | cut -f1)/" \
		packaging/debian/control >"$root/DEBIAN/control"
	(cd "$root" && find usr -type f | LC_ALL=C sort | xargs md5sum >DEBIAN/md5sums)
	dpkg-deb --root-owner-group -Zgzip --build "$root" "$DIST/holdfast_${version}_$arch.deb" >/dev/null
}

mkdir -p "$DIST"
rm -f "$DIST"/holdfast_*
share "$work/share"
for arch in $ARCHES; do
	binary=$DIST/holdfast_${version}_linux_$arch
	(export GOOS=linux GOARCH="$arch" && build "$binary")
	tarball
	deb
done
if command -v npm >/dev/null; then
	sh packaging/vsix.sh "$DIST/holdfast_$version.vsix"
else
	echo "npm is not installed, so the VS Code extension is left out" >&2
fi
cd "$DIST"
sha256sum holdfast_* | tee SHA256SUMS
