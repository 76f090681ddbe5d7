package recipes_test

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// cronJobs installs the crontab and its two programs, and returns its PATH line and
// each job's command. A program notes its start, and leaves a process behind that
// notes the end once the file "gate" exists.
func cronJobs(k *testkit.Kit) (path string, commands []string) {
	for _, name := range []string{"mirror", "backup"} {
		k.Write("srv/jobs/"+name, "#!/bin/sh\ncd "+k.Scratch+"\necho start >>"+name+
			"\n(until test -e gate; do sleep 0.01; done; echo end >>"+name+") >/dev/null 2>&1 &\n")
	}
	install(k, "crontab", "/usr/local/bin", filepath.Dir(testkit.Binary()))
	for line := range strings.Lines(k.Read("config/crontab")) {
		if fields := strings.Fields(line); strings.HasPrefix(line, "PATH=") {
			path = fields[0]
		} else if len(fields) > 5 && fields[0] != "#" {
			commands = append(commands, strings.Join(fields[5:], " "))
		}
	}
	check.Same(k.T, "the number of jobs", len(commands), 2)
	return path, commands
}

func awaitOneMirrorAndTwoBackups(k *testkit.Kit) {
	testkit.Eventually(k.T, "all have ended", func() bool { return strings.Count(k.Read("mirror")+k.Read("backup"), "end") == 3 })
	check.Same(k.T, "the mirrors", k.Read("mirror"), "start\nend\n")
	check.Same(k.T, "the backups", k.Read("backup"), "start\nend\nstart\nend\n")
}

func TestCronJobsNeverOverlap(t *testing.T) {
	k := testkit.Parallel(t)
	path, commands := cronJobs(k)
	k.Env = append(k.Env, path)
	turn := func(job int) *testkit.Pending { return k.Begin(k.Command("/bin/sh", "-c", commands[job])) }
	const mirror, backup = 0, 1

	check.Same(t, "the first mirror", turn(mirror).Wait(), testkit.Reply{})
	check.Same(t, "the first backup", turn(backup).Wait(), testkit.Reply{})
	k.KillDaemon()
	waiting := turn(backup)
	skipped := turn(mirror).Wait()
	check.Same(t, "the exit of a skipped turn, with "+skipped.Stderr, skipped.Code, 5)

	k.Write("gate", "")
	check.Same(t, "the backup that waited", waiting.Wait(), testkit.Reply{})
	awaitOneMirrorAndTwoBackups(k)
}
