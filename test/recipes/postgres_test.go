package recipes_test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/ipc"
)

// interruptedOnce stands in front of initdb. It counts the runs, and kills the
// first as soon as that has made something that looks like a database.
const interruptedOnce = `#!/bin/sh
echo run >>"$RUNS"
test "$(wc -l <"$RUNS")" = 1 || exec "$BIN/initdb" --no-sync "$@"
"$BIN/initdb" "$@" &
until test -e data/PG_VERSION -o -e new/PG_VERSION; do sleep 0.01; done
kill -KILL $!
exit 137
`

func TestPostgreSQLForEachTenant(t *testing.T) {
	k := testkit.Parallel(t).Unprivileged()
	bin := testkit.PostgresBin(t)
	root := makeDir(k, "srv/db")
	wrapper := k.Write("wrapper/initdb", strings.NewReplacer("$BIN", bin, "$RUNS", k.Path("runs")).Replace(interruptedOnce))
	install(k, "postgres.hcl", "/usr/lib/postgresql/15/bin", filepath.Dir(wrapper)+":"+bin)
	t.Cleanup(func() { k.Run("stop", "--service", "db") }) // which, unlike SIGKILL, frees its shared memory
	query := func(socket, sql string) string {
		return output(k, k.Command(filepath.Join(bin, "psql"), "-XqAt", "-h", filepath.Dir(socket), "-c", sql, "postgres"))
	}

	t.Log("names that would share a directory")
	for _, id := range []string{"db", "db@.", "db@alice/"} {
		check.Mentions(t, k.Expect(2, "ensure", id).Stderr, "data_dir")
	}

	t.Log("an interrupted initdb, and then racing callers")
	check.Same(t, "the reason", k.Result(3, "ensure", "db@alice").Reason, "pre-start")
	var callers []*testkit.Pending
	for range 4 {
		callers = append(callers, k.Start("ensure", "--json", "db@alice"))
	}
	socket := filepath.Join(root, "alice/.s.PGSQL.5432")
	for _, caller := range callers {
		result := testkit.ResultOf(t, caller)
		check.Same(t, "the outcome, with "+result.Message, result.Outcome, ipc.OutcomeReady)
		check.Same(t, "the socket", result.Socket, socket)
	}
	query(socket, "create table notes as select 'kept' as note")

	t.Log("a crash, and a recovery that lasts until the gate opens")
	query(socket, "alter system set fsync = off")
	query(socket, "alter system set hot_standby = off")
	query(socket, fmt.Sprintf("alter system set restore_command = 'until test -e %s; do sleep 0.01; done; exit 1'", k.Path("gate")))
	k.Kill(k.Entry("db@alice").PID)
	k.Await("db@alice", ipc.StateDormant)
	k.Write("srv/db/alice/data/recovery.signal", "")
	caller := k.Start("ensure", "--json", "db@alice")
	testkit.Eventually(t, "it has turned two checks away", func() bool {
		return strings.Count(k.Run("logs", "db@alice").Stdout, "FATAL:  the database system is") >= 2
	})
	_, err := probe.Socket(socket)
	check.NoError(t, err)
	check.Same(t, "the state while its socket takes connections", k.Entry("db@alice").State, ipc.StateStarting)
	k.Write("gate", "")
	check.Same(t, "the note", query(testkit.ResultOf(t, caller).Socket, "table notes"), "kept")
	check.Same(t, "the runs of initdb", k.Read("runs"), "run\nrun\n")

	t.Log("a stop with a client connected")
	client := k.Begin(k.Command(filepath.Join(bin, "psql"), "-X", "-h", filepath.Dir(socket), "-c", "select pg_sleep(600)", "postgres"))
	testkit.Eventually(t, "the query runs", func() bool {
		return query(socket, "select count(*) from pg_stat_activity where wait_event = 'PgSleep'") == "1"
	})
	k.Expect(0, "stop", "db@alice")
	check.Mentions(t, client.Wait().Stderr, "administrator command")
	if _, err := os.Stat(filepath.Join(root, "alice/data/postmaster.pid")); !os.IsNotExist(err) {
		t.Errorf("it did not get to clear up: %v", err)
	}
}

func TestPostgreSQLUnderARootDaemon(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	bin := testkit.PostgresBin(t)
	check.NoError(t, os.Chmod(k.Scratch, 0o755))
	install(k, "postgres.hcl", "/usr/lib/postgresql/15/bin", bin, "initdb", "initdb --no-sync",
		`idle_timeout = "30min"`, "idle_timeout = \"30min\"\nuser = \"nobody\"")
	t.Cleanup(func() { k.Run("stop", "--service", "db") })

	t.Log("a name that PostgreSQL would read as a list stays in its own directory")
	check.Same(t, "the socket", k.Result(0, "ensure", "db@alice,x").Socket, k.Path("srv/db/alice,x/.s.PGSQL.5432"))

	t.Log("the page's line for root")
	line := regexp.MustCompile(`(?m)^runuser .*`).FindString(read(t, "../../docs/recipes.md"))
	line = strings.NewReplacer("runuser -u postgres", testkit.Need(t, "runuser")+" -u nobody", "psql", filepath.Join(bin, "psql")).Replace(line)
	check.Same(t, "the role", output(k, k.Command("sh", "-c", line+" -XqAt -c 'select current_user'")), "nobody")

	t.Log("its socket is watched, although the server bound it by a relative path")
	k.Write("config/brief.hcl", `service "db@alice" { idle_timeout = "500ms" }`)
	k.Expect(0, "reload")
	k.Expect(0, "restart", "db@alice")
	k.AwaitEvent("db@alice", "(idle)")
}
