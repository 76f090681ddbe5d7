//go:build heavy

package recipes_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// The real cron starts each job twice at once, and sees none of this host's tables.
func TestUnderCronItself(t *testing.T) {
	testkit.NeedRoot(t)
	cron := testkit.Need(t, "cron")
	if !testkit.Isolate(t) {
		return
	}
	k := testkit.New(t)
	path, commands := cronJobs(k)
	table := fmt.Sprintf("MAILTO=\"\"\n%s\nHOLDFAST_DIR=%s\nHOLDFAST_CONFIG=%s\n", path, k.Dir, k.Config)
	for _, command := range commands {
		table += strings.Repeat(fmt.Sprintf("@reboot root %s; echo $? >>%s\n", command, k.Path("exits")), 2)
	}
	k.Begin(k.Command("sh", "-ec", `for dir in /run /etc/cron.d /var/spool/cron/crontabs; do mount -t tmpfs -o mode=755 none $dir; done
		mount --bind "$1" /etc/crontab; exec "$2" -f >/dev/null 2>&1`, "sh", k.Write("table", table), cron))

	testkit.Eventually(t, "all but the second backup have returned", func() bool { return len(strings.Fields(k.Read("exits"))) == 3 })
	check.Same(t, "the number of skipped turns", strings.Count(k.Read("exits"), "5"), 1)
	k.Write("gate", "")
	awaitOneMirrorAndTwoBackups(k)
}
