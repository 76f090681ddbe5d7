#!/usr/bin/env bash
# Fails if a public package no longer offers all that some release did.
set -euo pipefail
cd "$(dirname "$0")/../.."

apidiff=golang.org/x/exp/cmd/apidiff@v0.0.0-20261121134650-e1094eeca1b5
# The second release broke this, and docs/install.md says so. Nothing may be added here.
known_break='8ae70b7 ipc: - Entry: old is comparable, new is not'

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
GOBIN=$work go install "$apidiff"
# With -trimpath, what is compiled in a temporary directory stays in the build cache.
export GOFLAGS="-trimpath -buildvcs=false ${GOFLAGS:-}"

releases=$(grep -v '^#' test/compat/releases.txt)
touch "$work/changes"
for commit in $releases; do
	release=${commit:0:7}
	if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
		echo "cannot compare with the release $release, which is not in this checkout's history: use a full clone, or run \`git fetch --unshallow\`" >&2
		exit 1
	fi
	git archive --prefix="$release/" "$commit" | tar -xC "$work"
	# The release says which packages are public, so one that has been removed fails too.
	packages=$(go -C "$work/$release" list -f '{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}' ./... | grep -v /internal/)
	for package in $packages; do
		(cd "$work/$release" && "$work/apidiff" -w "$work/exported" "$package")
		"$work/apidiff" -incompatible "$work/exported" "$package" | sed "s|^|$release ${package##*/}: |" >>"$work/changes"
	done
done

# apidiff exits 0 whatever it finds.
if grep -vxF "$known_break" "$work/changes" >&2; then
	echo "these changes break programs that were written for a release: keep the old API, and add to it" >&2
	exit 1
fi
