#!/bin/sh
# Checks that what a user installs works away from the checkout: the binaries of
# the .deb and the tarball, and one from `go install` of the last commit. It
# installs nothing, and needs git, redis-server, unzip and what dist.sh does.
set -eu
cd "$(dirname "$0")/.."

module=github.com/holdfast/holdfast
arch=$(go env GOHOSTARCH)
work=$(mktemp -d)
export HOLDFAST_DIR="$work/state" HOLDFAST_CONFIG="$work/config"

clean_up() {
	if [ -n "${bin:-}" ]; then "$bin/holdfast" shutdown --stop-all || true; fi
	rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 1' HUP INT TERM

fail() {
	echo "FAIL: $*" >&2
	exit 1
}

# first_line runs the README's first command with the holdfast in a directory.
first_line() {
	bin=$1
	answer=$(cd "$work" && PATH=$bin:$PATH && redis-cli -s "$(holdfast ensure cache -- redis-server --port 0 --unixsocket '{socket}')" ping)
	[ "$answer" = PONG ] || fail "$bin/holdfast: Redis answered '$answer'"
	"$bin/holdfast" shutdown --stop-all
	echo "ok: $2, $("$bin/holdfast" version)"
}

previous=0~
for description in 9f3c2ab 9f3c2ab-dirty devel v0.1.0-rc.1 v0.1.0 v0.1.0-dirty v0.2.0 v0.2.0-9-gfff v0.2.0-10-gaaa-dirty v0.2.1+a_b/c; do
	version=$(sh packaging/debian/version.sh "$description" 0)
	dpkg --validate-version "$version" || fail "$description gives the version $version"
	dpkg --compare-versions "$previous" lt "$version" || fail "$version does not sort after $previous"
	previous=$version
done
echo "ok: Debian versions"

ARCHES=$arch DIST=$work/dist make -s dist >/dev/null
dpkg-deb -x "$work"/dist/*.deb "$work/deb"
for file in lib/systemd/system/holdfast.socket lib/systemd/user/holdfast.service share/man/man1/holdfast-ensure.1.gz \
	lib/systemd/system/holdfast-gateway.service share/man/man1/holdfast-gateway.1.gz \
	share/bash-completion/completions/holdfast share/zsh/vendor-completions/_holdfast share/doc/holdfast/copyright; do
	[ -s "$work/deb/usr/$file" ] || fail "the .deb has no /usr/$file"
done
go version -m "$work/deb/usr/bin/holdfast" | grep -q CGO_ENABLED=0 || fail "the binary is not static"
first_line "$work/deb/usr/bin" "the .deb"

if command -v npm >/dev/null; then
	unzip -q "$work"/dist/*.vsix -d "$work/vsix"
	extension=$work/vsix/extension
	cmp "$extension/holdfast.tmLanguage" editors/holdfast.tmbundle/Syntaxes/holdfast.tmLanguage || fail "the .vsix has another grammar"
	node test/editors/testdata/activate.js "$extension" "$work/deb/usr/bin/holdfast" || fail "the .vsix does not start the server"
	echo "ok: the .vsix"
fi

mkdir "$work/tarball"
tar -xzf "$work"/dist/*.tar.gz -C "$work/tarball" --strip-components=1
grep -q '^ExecStart=/usr/local/bin/holdfast ' "$work/tarball/lib/systemd/system/holdfast.service" || fail "the tarball's unit runs another binary"
first_line "$work/tarball/bin" "the tarball"

# A module cache of its own keeps this commit out of the real one, which serves
# it the libraries, already verified, as a proxy would.
git -c advice.detachedHead=false clone -q . "$work/origin"
git -C "$work/origin" checkout -q -B check
libraries="file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)"
(
	cd /
	export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$work/origin.insteadOf" GIT_CONFIG_VALUE_0="https://$module"
	GOPRIVATE=${module%/*} GOPROXY=$libraries GOSUMDB=off GOMODCACHE=$work/modules GOBIN=$work/gobin CGO_ENABLED=0 \
		go install -trimpath -modcacherw "$module/cmd/holdfast@check" 2>"$work/log" || fail "go install: $(cat "$work/log")"
)
first_line "$work/gobin" "go install"
