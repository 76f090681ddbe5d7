package lifecycle_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

func fetch(t *testing.T, address string) string {
	response, err := http.Get("http://" + address + "/")
	check.NoError(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	check.NoError(t, err)
	return string(body)
}

func TestEachTenantGetsAPortOfItsOwn(t *testing.T) {
	testkit.EachMode(t, func(t *testing.T, k *testkit.Kit) {
		testkit.Need(t, "python3")
		// The ports of other tests come from other IDs.
		name := strings.ToLower(filepath.Base(k.Scratch))
		k.Write("config/app.hcl", fmt.Sprintf(`service %q {
			command      = ["/usr/bin/env", "python3", "-m", "http.server", "--bind", "127.0.0.1", port]
			pre_start    = "mkdir -p \"$WHO\" && echo \"$WHO $PORT $URL\" >\"$WHO/index.html\""
			cwd          = %q
			env          = { WHO = instance, URL = "http://localhost:${port}" }
			port         = "auto"
			ready        = "http:/"
		}`, name, k.Scratch))
		addresses := map[string]string{}
		for _, who := range []string{"alice", "{port}"} {
			address := strings.TrimSpace(k.Expect(0, "ensure", name+"@"+who).Stdout)
			port := strings.TrimPrefix(address, "127.0.0.1:")
			check.Same(t, "the page", fetch(t, address+"/"+url.PathEscape(who)), who+" "+port+" http://localhost:"+port+"\n")
			addresses[address] = who
			k.KillDaemon()
		}
		check.Same(t, "the addresses", len(addresses), 2)
		check.Same(t, "whose port it has next time", addresses[k.Result(0, "restart", name+"@alice").Address], "alice")
		check.Same(t, "whose address status shows", addresses[k.Entry(name+"@alice").Address], "alice")
	})
}

func TestAStrangerThatGetsThePortFirstIsLeftToIt(t *testing.T) {
	k := testkit.Parallel(t)
	ensure := k.Start(testkit.With("ensure --json --port auto "+filepath.Base(k.Scratch), k.Child("-tcp", "127.0.0.1:{port}", "-bind-gate", k.Path("gate"))...)...)
	k.AwaitNoted("start", 1)
	first := k.Status().IDs[0].Address
	stranger, err := net.Listen("tcp", first)
	check.NoError(t, err)
	defer stranger.Close()
	k.Write("gate", "")
	result := testkit.ResultOf(t, ensure)
	if result.Outcome != ipc.OutcomeReady || result.Address == first || result.Generation != 2 {
		t.Fatalf("got %+v, with a stranger at %s", result, first)
	}

	_, taken, _ := net.SplitHostPort(first)
	check.Mentions(t, k.Expect(5, "ensure", "b", "--port", taken, "--", "true").Stderr, fmt.Sprint("pid ", os.Getpid()))
	check.Same(t, "the reason", k.Result(5, "ensure", "b", "--port", fmt.Sprint(result.Port), "--", "true").Reason, "other-id")
}

func TestWithoutTheOptionPortStaysText(t *testing.T) {
	k := testkit.Parallel(t)
	check.Mentions(t, k.Expect(3, "ensure", "a", "--", "sh", "-c", `echo "{port} [$PORT]"`).Stderr, "{port} []")
}

// sickly answers 503 while the file sick exists, on the socket that it is given.
const sickly = `import http.server, os, socketserver, sys
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response_only(503 if os.path.exists("sick") else 204); self.end_headers()
        open("asked", "w")
socketserver.UnixStreamServer(sys.argv[1], Handler).serve_forever()`

func TestHTTPReadinessAndHealthOnASocket(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("sick", "")
	ensure := k.Start(testkit.With("ensure a --json --ready http:/up --health-check http:/up --health-interval 1s --health-failures 2 --restart on-failure",
		testkit.Need(t, "python3"), "-c", sickly, "{socket}")...)
	testkit.AwaitFile(t, k.Path("asked"))
	check.Same(t, "the state", k.Entry("a").State, ipc.StateStarting)
	check.NoError(t, os.Remove(k.Path("sick")))
	frozen := testkit.ResultOf(t, ensure).PID

	k.KillDaemon()
	check.NoError(t, unix.Kill(frozen, unix.SIGSTOP))
	k.Expect(0, "daemon", "--detach")
	testkit.Eventually(t, "it is replaced", func() bool { return k.Entry("a").Generation > 1 })
	testkit.IsGone(t, frozen)
	check.Same(t, "the cause", k.Entry("a").LastExit.Cause, "unhealthy")
}

func TestAStartThatTimesOutSaysWhatTheServerAnswered(t *testing.T) {
	k := testkit.Parallel(t)
	k.Write("sick", "")
	patience := 250 * time.Millisecond
	testkit.Eventually(t, "it has had the time to answer", func() bool {
		patience *= 2
		ensure := testkit.With(fmt.Sprintf("ensure a%s --ready http:/up --ready-timeout %[1]s", patience), testkit.Need(t, "python3"), "-c", sickly, "{socket}")
		return strings.Contains(k.Expect(3, ensure...).Stderr, "GET /up: the answer is 503")
	})
}

func TestTheFirstAnswerWarnsOfAPortThatIsOpenToTheNetwork(t *testing.T) {
	if !testkit.IsolateNetwork(t) {
		return
	}
	k := testkit.New(t)
	check.NoError(t, k.Command(testkit.Need(t, "ip"), "link", "set", "lo", "up").Run())
	check.Mentions(t, k.Result(0, testkit.With("ensure --port auto open", k.Child("-tcp", "0.0.0.0:{port}")...)...).Warning, "open to the network")
	check.Same(t, "the next warning", k.Result(0, "ensure", "open").Warning, "")
	k.AwaitEvent("open", "open to the network")
	check.Same(t, "the warning", k.Result(0, testkit.With("ensure --port auto private", k.Child("-tcp", "127.0.0.1:{port}")...)...).Warning, "")
}

func TestAPortThatIsTakenIsOccupiedWhateverTheReadiness(t *testing.T) {
	k := testkit.Parallel(t)
	stranger, err := net.Listen("tcp", "127.0.0.1:0")
	check.NoError(t, err)
	defer stranger.Close()
	_, port, _ := net.SplitHostPort(stranger.Addr().String())
	for _, ready := range []string{"none", "check:true", "notify"} {
		check.Mentions(t, k.Result(5, "ensure", "a", "--port", port, "--ready", ready, "--", "sleep", "1000").Message, fmt.Sprint("pid ", os.Getpid()))
	}
}
