package recipes_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestTheTenantsPage(t *testing.T) {
	testkit.NeedRoot(t)
	k, page := testkit.Parallel(t), read(t, "../../docs/tenants.md")
	blockAfter := func(heading string) string {
		_, rest, _ := strings.Cut(page, heading+"\n")
		return regexp.MustCompile("(?s)```[a-z]+\n(.*?)```").FindStringSubmatch(rest)[1]
	}
	follow := func(heading string) string { return output(k, k.Command("sh", "-ec", blockAfter("## "+heading))) }
	bin, address := testkit.PostgresBin(t), testkit.FreeAddress(t)
	k.Write("config/db.hcl", strings.NewReplacer("/srv/", k.Path("srv")+"/", "/usr/lib/postgresql/15/bin", bin, "127.0.0.1:5432", address,
		"initdb", "initdb --no-sync").Replace(blockAfter("# A tenant, from first to last")))
	output(k, k.Command(testkit.Need(t, "openssl"), strings.Fields(`req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1
		-subj /CN=test -keyout config/db.key -out config/db.pem`)...))
	t.Cleanup(func() { k.Run("stop", "--service", "db") }) // which, unlike SIGKILL, frees its shared memory
	k.Start("gateway")
	ip, port, err := net.SplitHostPort(address)
	check.NoError(t, err)
	query := func(sql string) testkit.Reply {
		target := "host=alice.db.localhost sslmode=require user=postgres hostaddr=" + ip + " port=" + port
		return k.Begin(k.Command(filepath.Join(bin, "psql"), "-XqAt", "-c", sql, target)).Wait()
	}
	awaitRefusal := func(reason string) {
		testkit.Eventually(t, "a client is told "+reason, func() bool { return strings.Contains(query("select").Stderr, reason) })
	}

	// The client writes rising numbers, whenever it is let in.
	var written atomic.Int64
	var finished atomic.Bool
	var client sync.WaitGroup
	defer client.Wait()
	defer finished.Store(true)
	client.Go(func() {
		for !finished.Load() {
			if reply := query(fmt.Sprintf("insert into notes values (%d)", written.Load()+1)); reply.Code == 0 {
				written.Add(1)
			}
		}
	})
	awaitWrites := func() int64 {
		before := written.Load()
		testkit.Eventually(t, "the client writes", func() bool { return written.Load() >= before+2 })
		return written.Load()
	}
	holds := func(condition string) string {
		return strings.TrimSpace(query("select count(distinct n) from notes where " + condition).Stdout)
	}

	awaitRefusal("unknown-id")
	follow("Admit")
	check.Same(t, "what making the table says", query("create table notes (n int)").Stderr, "")
	saved := awaitWrites()
	follow("Back up")
	later := awaitWrites()
	check.Same(t, "the writes that have outlasted the backup", holds(fmt.Sprint("n <= ", later)), fmt.Sprint(later))
	follow("Restore")
	awaitWrites()
	check.Same(t, "the writes from before the backup", holds(fmt.Sprint("n <= ", saved)), fmt.Sprint(saved))
	check.Same(t, "the write from after it", holds(fmt.Sprint("n = ", later)), "0")

	check.Mentions(t, follow("Suspend"), "db@alice", "disabled")
	k.KillDaemon()
	awaitRefusal("disabled")
	k.Expect(0, "enable", "db@alice")
	awaitWrites()

	follow("Remove")
	awaitRefusal("unknown-id")
	left, err := os.ReadDir(k.Path("srv/db"))
	check.NoError(t, err)
	check.Same(t, "the number of directories left", len(left), 0)
	check.Same(t, "the number of IDs", len(k.Status().IDs), 0)
}
