package task

import (
	"cmp"
	"maps"
	"slices"
)

// shim is the parent of every command. It needs no daemon, so the outcome is
// kept whenever the command ends. $1 is the Files prefix, $2 the command's umask,
// $3 its pipeSet, $4 the mark of Stops, and the rest the command, which is only
// ever expanded as "$@".
// It is a script because a shell starts several times faster than our own binary.
//
//   - It outlives the stop signal, to record what that did to the command.
//   - Creating the status file under noclobber marks the start, once only.
//   - Its own stderr is the status file, where a shell's "Killed" tells a signal
//     from an exit code above 128. Bash says it only outside POSIX mode.
//   - It sets no variable that the command could see changed.
//   - Its first child is the reserve that relay.go describes. A pipe is opened
//     both ways first, so that no open waits for the other end.
//   - The reserve ignores signals from its birth, since it may get no time to run
//     before a stop. The shim must ignore them too while it forks, and so looks
//     afterwards for the mark of a stop that it has missed.
//   - After a success it waits for all the output. After a failure it does not,
//     so that the supervisor stops whatever the command has left.
const shim = `set -C +eux
exec 4>&2 2>"$1.status"
set +C
echo "` + linePipes + `${3##*/}" >&2
command set +o posix 2>&-
exec 5<>"$3.out" 6<>"$3.err" 7<>"$3.cue"
trap '' HUP INT TERM
(
exec 8<"$3.out" 9<"$3.err" <"$3.cue" 5>&2 6>&- 7>&- 2>&4
read -r cue && exit
PATH=/usr/bin:/bin:$PATH
{ cat >&2 || cat >/dev/null; } <&9 &
cat <&8 >>"$1.stdout" || { echo ` + lineDropped + ` >&5; cat <&8 >/dev/null; exit 1; }
wait
) &
exec 5>"$3.out" 6>"$3.err" 7>&-
trap - HUP INT TERM
[ ! -e "$4" ] || kill $$
trap : HUP INT TERM
(exec >&5 2>&6 4>&- 5>&- 6>&-; [ ! -e "$1.stdin" ] || exec <"$1.stdin"; umask "$2"; shift 4; exec "$@")
set -- $?
trap '' HUP INT TERM
exec 5>&- 6>&-
[ $1 != 0 ] || { echo ` + lineEnded + ` >&2; wait $!; } || { echo ` + lineLost + ` >&2; exit 74; }
echo "` + lineExit + `$1" >&2
exit $1`

// shimmed returns the command line that runs job under the shim.
func shimmed(job Job, pipes pipeSet, stopMark string) []string {
	command := []string{"/bin/sh", "-c", shim, "holdfast", string(job.Files), cmp.Or(job.Umask, "022"), string(pipes), stopMark}
	// A shell may drop the variables that it has no name for; env(1) puts them back.
	var odd []string
	for _, name := range slices.Sorted(maps.Keys(job.Env)) {
		if !isShellName(name) {
			odd = append(odd, name+"="+job.Env[name])
		}
	}
	if odd != nil {
		command = slices.Concat(command, []string{"/usr/bin/env", "--"}, odd)
	}
	return append(command, job.Command...)
}

func isShellName(name string) bool {
	for i, c := range name {
		if c != '_' && (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (i == 0 || c < '0' || c > '9') {
			return false
		}
	}
	return true
}
