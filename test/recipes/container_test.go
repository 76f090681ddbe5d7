package recipes_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// container is the Containerfile's entry point, as pid 1 of a pid namespace.
type container struct {
	k       *testkit.Kit
	runtime *testkit.Pending
	init    int
}

func startContainer(t *testing.T, k *testkit.Kit) container {
	_, entryPoint, _ := strings.Cut(read(t, filepath.Join(examples, "Containerfile")), "\nENTRYPOINT ")
	args := append([]string{"--pid", "--fork", "--mount-proc", "--kill-child"}, testkit.Decode[[]string](t, entryPoint)...)
	c := container{k: k, runtime: k.Begin(k.Command(testkit.Need(t, "unshare"), args...))}
	testkit.Eventually(t, "the store has started by itself", func() bool {
		return k.Begin(k.Command("redis-cli", "-s", k.Entry("store").Socket, "ping")).Wait().Stdout == "PONG\n"
	})
	_, err := fmt.Sscan(read(t, fmt.Sprintf("/proc/%d/task/%[1]d/children", c.runtime.Pid)), &c.init)
	check.NoError(t, err)
	return c
}

// exec is `docker exec sh -c`.
func (c container) exec(script string) string {
	c.k.T.Helper()
	return output(c.k, c.k.Command(testkit.Need(c.k.T, "nsenter"), "--target", strconv.Itoa(c.init), "--pid", "--mount", "sh", "-c", script))
}

func (c container) end(signal unix.Signal) testkit.Reply {
	check.NoError(c.k.T, unix.Kill(c.init, signal))
	return c.runtime.Wait()
}

func TestAsAContainersInit(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	makeDir(k, "srv/store")
	install(k, "store.hcl", `"redis-server"`, strconv.Quote(testkit.Need(t, "redis-server")))
	const redis = `redis-cli -s "$(holdfast ensure store)" `

	c := startContainer(t, k)
	check.Same(t, "pid 1", c.exec("cat /proc/1/comm"), "holdfast")
	c.exec(redis + "set colour red")

	t.Log("an orphan is reaped")
	orphan := c.exec(`sleep 600 >/dev/null 2>&1 & echo $!`)
	c.exec("kill " + orphan)
	testkit.Eventually(t, "not even a zombie is left", func() bool {
		_, err := os.Stat(fmt.Sprintf("/proc/%d/root/proc/%s", c.init, orphan))
		return os.IsNotExist(err)
	})

	t.Log("a stop lets Redis save")
	reply := c.end(unix.SIGTERM)
	check.Same(t, "the exit, with "+reply.Stderr, reply.Code, 0)
	c = startContainer(t, k)
	check.Same(t, "the colour", c.exec(redis+"get colour"), "red")

	t.Log("a killed container leaves no lock behind")
	c.end(unix.SIGKILL)
	c = startContainer(t, k)
	check.Same(t, "the colour", c.exec(redis+"get colour"), "red")
	check.Same(t, "the exit", c.end(unix.SIGTERM).Code, 0)
}
