//go:build !nonats

package flow_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// startBroker starts nats-server on a free loopback port, and returns its URL.
func startBroker(k *testkit.Kit) (broker *testkit.Pending, url string) {
	broker = k.Begin(k.Command(testkit.Need(k.T, "nats-server"), "--addr", "127.0.0.1", "--port", "-1", "--ports_file_dir", k.Scratch))
	var ports []byte
	testkit.Eventually(k.T, "the broker listens", func() bool {
		if paths, _ := filepath.Glob(k.Path("*.ports")); len(paths) > 0 {
			ports, _ = os.ReadFile(paths[0])
		}
		return strings.HasSuffix(string(ports), "}")
	})
	return broker, testkit.Decode[struct{ NATS []string }](k.T, string(ports)).NATS[0]
}

func TestEventsReachNATSInOrderUntilItStops(t *testing.T) {
	t.Parallel()
	k := testkit.New(t)
	broker, url := startBroker(k)
	conn, err := nats.Connect(url, nats.Timeout(time.Minute))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	subscription, err := conn.SubscribeSync("site.>")
	if err != nil || conn.Flush() != nil {
		t.Fatal("cannot subscribe:", err)
	}
	k.Write("config/all.hcl", fmt.Sprintf("events {\n nats_url = %q\n subject_prefix = \"site\"\n}\nservice \"db\" { command = [\"%s\"] }",
		url, strings.Join(k.Child(), `", "`)))
	k.Write("flow.hcl", `
		variable "password" {}
		formula "a" {
			task "db" { ensure = "db" }
		}
		formula "b" {
			depends_on = [formula.a]
			health_gate { command = ["echo", var.password] }
			task "slow" { command = "until [ -e go ]; do sleep 0.01; done" }
			task "last" { command = ["touch", "done${task.slow.stdout}"] }
		}`)
	running := k.Start("flow", "run", "flow.hcl", "--var", "password=hunter2")

	want := []string{
		"dag.run.started", "dag.formula.started", "dag.task.started", "lock.acquired", "lock.released", "dag.task.succeeded", "dag.formula.completed",
		"dag.formula.started", "dag.healthgate.checking", "dag.healthgate.passed", "dag.task.started",
	}
	var got []string
	for len(got) < len(want) {
		message, err := subscription.NextMsg(time.Minute)
		if err != nil {
			t.Fatalf("after %q: %v", got, err)
		}
		event := testkit.Decode[ipc.Event](t, string(message.Data))
		if message.Subject != "site."+event.Type || strings.Contains(string(message.Data), "hunter2") {
			t.Errorf("%s carried %s", message.Subject, message.Data)
		}
		if strings.HasPrefix(event.Type, "dag.") || strings.HasPrefix(event.Type, "lock.") {
			got = append(got, event.Type)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the events were\n%q\nwant\n%q", got, want)
	}

	k.Kill(broker.Pid)
	k.Write("go", "")
	if reply := running.Wait(); reply.Code != 0 || !fileExists(k.Path("done")) {
		t.Errorf("without the broker the run gave %+v", reply)
	}
	testkit.Eventually(t, "the history has the run's end", func() bool {
		return slices.ContainsFunc(k.Events(""), func(event ipc.Event) bool { return event.Type == "dag.run.completed" })
	})
	k.Expect(0, "shutdown")
}
