#!/bin/sh
# Builds the VS Code extension as the file $1. It needs npm, and Node.js 20 or later.
set -eu
output=$(realpath "$1")
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
trap 'exit 1' HUP INT TERM

# The grammar is a link into the TextMate bundle.
tar -C editors/vscode --dereference --exclude=node_modules -cf - . | tar -C "$work" -xf -
cp LICENSE "$work"
cd "$work"
npm ci --ignore-scripts --omit=optional --no-audit --no-fund --loglevel=error >&2
node_modules/.bin/vsce package --out "$output" >&2
