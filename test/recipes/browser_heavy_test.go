//go:build heavy

package recipes_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// offline keeps Chromium on loopback.
const offline = `"--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",`

func TestChromiumForEachProfile(t *testing.T) {
	k := testkit.New(t).Unprivileged()
	makeDir(k, "srv/browser")
	// It writes only in the scratch directory, and has time enough on a loaded machine.
	install(k, "browser.hcl", `"chromium",`, fmt.Sprintf("%q, %s", testkit.Need(t, "chromium"), offline),
		`port     = "auto"`, fmt.Sprintf("port = \"auto\"\nenv = { HOME = %q, TMPDIR = %[1]q }\nready_timeout = \"2min\"\nkill_grace = \"1min\"", k.Scratch))

	// Any visit ends at /show, which tells the test what cookie came with it.
	cookies := make(chan string, 8)
	site := http.NewServeMux()
	site.HandleFunc("/show", func(_ http.ResponseWriter, r *http.Request) { cookies <- r.Header.Get("Cookie") })
	site.HandleFunc("/login", func(w http.ResponseWriter, r *http.Request) {
		http.SetCookie(w, &http.Cookie{Name: "user", Value: "alice", MaxAge: 3600})
		http.Redirect(w, r, "/show", http.StatusFound)
	})
	server := httptest.NewServer(site)
	defer server.Close()
	visit := func(id, path string) string {
		t.Helper()
		send(t, http.MethodPut, k.Result(0, "ensure", id).Address+"/json/new?"+server.URL+path, "", "")
		select {
		case cookie := <-cookies:
			return cookie
		case <-time.After(2 * time.Minute):
			t.Fatal("the browser did not load the page")
			return ""
		}
	}

	t.Log("a cookie that is a moment old survives a stop")
	check.Same(t, "the cookie", visit("browser@alice", "/login"), "user=alice")
	k.Expect(0, "stop", "browser@alice")
	check.Same(t, "the cookie", visit("browser@alice", "/show"), "user=alice")
	check.Same(t, "another profile's cookie", visit("browser@bob", "/show"), "")
	k.Expect(0, "stop", "browser@bob")

	t.Log("a crash with a port of Chromium's own choice leaves a stale DevToolsActivePort")
	const portFile = "srv/browser/alice/DevToolsActivePort"
	k.Expect(0, "stop", "browser@alice")
	recipe := k.Read("config/browser.hcl")
	k.Write("config/browser.hcl", strings.NewReplacer("${port}", "0", "http:/json/version", "check:test -s "+k.Path(portFile)).Replace(recipe))
	k.Expect(0, "reload")
	crash := func() {
		k.Kill(k.Result(0, "ensure", "browser@alice").PID)
		k.Await("browser@alice", ipc.StateDormant)
	}
	crash()
	check.Mentions(t, k.Read(portFile), "/devtools/browser/")

	t.Log("the recipe is misled neither by that nor by a crash of its own")
	k.Write("config/browser.hcl", recipe)
	k.Expect(0, "reload")
	crash()
	check.Same(t, "the cookie", visit("browser@alice", "/show"), "user=alice")
	k.Expect(0, "stop", "browser@alice")
}
