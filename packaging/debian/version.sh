#!/bin/sh
# usage: version.sh DESCRIPTION EPOCH
#
# Turns what `git describe` said into a Debian version that sorts as the history does:
# an untagged build by its time, before any release; v1.0.0-rc.1 before v1.0.0; and
# v1.0.0-4-gabc1234 after it.
set -eu

case ${1#v} in
[0-9]*.[0-9]*) printf '%s\n' "${1#v}" ;;
*) printf '0.0.0~git%s.%s\n' "$(date -u -d "@$2" +%Y%m%d%H%M%S)" "$1" ;;
esac | LC_ALL=C sed -E 's/-dirty$/+dirty/; s/-([0-9]+)-(g[0-9a-f]+)/+\1.\2/; s/-/~/g; s/[^A-Za-z0-9.+~]/./g'
