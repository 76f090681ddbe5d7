package api_test

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

func TestAccessByRealUsers(t *testing.T) {
	k := testkit.Parallel(t)
	testkit.NeedRoot(t)
	const web, staff = 61001, 61002
	member, outsider := k.As(61010, staff, web), k.As(61011, staff)
	services := fmt.Sprintf(`
service "agent" {
  command = ["%s"]
  user    = "nobody"
}
service "broken" { command = ["sh", "-c", "echo secret output; exit 1"] }
`, strings.Join(k.Child(), `", "`))
	k.Write("config/services.hcl", services)
	k.Expect(0, "daemon", "--detach")
	check.Mentions(t, member.Expect(1, "ensure", "agent@1").Stderr, "access denied")

	k.Write("config/access.hcl", fmt.Sprintf(`access { group = "%d" }`, web))
	k.Expect(0, "reload")
	result := member.Result(0, "ensure", "agent@1")
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", result.PID))
	check.NoError(t, err)
	check.Mentions(t, string(status), fmt.Sprintf("Uid:\t%[1]d\t%[1]d\t%[1]d", testkit.Nobody))
	check.Same(t, "the pid in a member's status", member.Entry("agent@1").PID, result.PID)

	reach := func(who *testkit.Kit) testkit.Reply {
		return who.Begin(who.Command("child", "-dial", result.Socket)).Wait()
	}
	check.Same(t, "what the child tells a member", reach(member).Stdout, fmt.Sprintln(result.PID))
	check.Mentions(t, reach(outsider).Stderr, "permission denied")

	k.Expect(0, testkit.With("ensure adhoc", k.Child()...)...)
	for _, args := range [][]string{
		testkit.With("ensure agent@2", "id"), {"ensure", "agent@2", "--env", "A=b"}, {"ensure", "agent@2", "--cwd", "/"},
		{"ensure", "agent@2", "--socket", "/tmp/s"}, {"ensure", "agent@2", "--ready", "check:id"}, {"ensure", "adhoc"},
		{"start", "agent@2"}, {"restart", "agent@1"}, {"stop", "agent@1"}, {"resolve", "agent@1"}, testkit.With("exec agent@2", "true"),
		{"logs", "agent@1"}, {"events"}, {"prune"}, {"reload"}, {"shutdown"},
	} {
		check.Mentions(t, member.Expect(1, args...).Stderr, "access denied")
	}
	for _, route := range []string{"/v1/logs?id=agent@1", "/v1/events"} {
		reply := member.Begin(member.Command(testkit.Need(t, "curl"), "-sS", "--unix-socket", k.Dir.Control(), "http://localhost"+route)).Wait()
		check.Mentions(t, reply.Stdout, `"kind":"denied"`)
	}
	if reply := member.Expect(3, "ensure", "broken", "--json"); strings.Contains(reply.Stdout+reply.Stderr, "secret") {
		t.Errorf("a member was shown output: %+v", reply)
	}
	check.Mentions(t, k.Expect(3, "ensure", "broken").Stderr, "secret output")

	for _, args := range [][]string{{"status"}, {"ensure", "agent@1"}} {
		check.Mentions(t, outsider.Expect(1, args...).Stderr, "access denied")
	}
	check.Same(t, "the number of starts", len(k.Noted("start")), 2)

	// Nobody but the owner can bring a dead daemon back.
	k.KillDaemon()
	check.Mentions(t, member.Expect(1, "ensure", "agent@1").Stderr, "access denied")
}
