package recipes_test

import (
	"net"
	"net/http"
	"strconv"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestAWebAppForEachTenant(t *testing.T) {
	k := testkit.Parallel(t)
	address := testkit.FreeAddress(t)
	makeDir(k, "srv/web")
	install(k, "guestbook.py")
	install(k, "web.hcl", `"gunicorn"`, strconv.Quote(testkit.Need(t, "gunicorn")), "127.0.0.1:8080", address, `"10min"`, `"1s"`)
	k.Start("gateway")
	testkit.Eventually(t, "the gateway listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})

	check.Same(t, "alice's book", send(t, http.MethodPost, address, "alice.localhost", "one"), "one\n")
	check.Same(t, "bob's book", send(t, http.MethodPost, address, "bob.localhost", "other"), "other\n")
	k.AwaitEvent("web@alice", "exited with code 0 (idle)")
	check.Same(t, "alice's book", send(t, http.MethodPost, address, "alice.localhost", "two"), "one\ntwo\n")
	check.Same(t, "bob's book", send(t, http.MethodGet, address, "bob.localhost", ""), "other\n")
}
