package service

import (
	"fmt"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestAFleetBlock(t *testing.T) {
	f := mustCompile(t, `fleet {
		etcd          = ["https://10.0.0.1:2379/", "https://[::1]:2379"]
		prefix        = "/prod"
		ca            = "tls/ca.pem"
		fence_command = ["./power-off", "${host}.ipmi"]
		fence_after   = "2min"
	}`).Fleet
	check.Same(t, "the members", fmt.Sprint(f.Etcd), "[https://10.0.0.1:2379 https://[::1]:2379]")
	check.Same(t, "the prefix and ca", f.Prefix+" "+f.CA, "/prod/ /etc/holdfast/tls/ca.pem")
	check.Same(t, "the times", [2]time.Duration{f.Heartbeat, f.FenceAfter}, [2]time.Duration{2 * time.Second, 2 * time.Minute})
	command, err := f.FenceCommand("web-2")
	check.NoError(t, err)
	check.Same(t, "the command", fmt.Sprint(command), "[/etc/holdfast/power-off web-2.ipmi]")
}
