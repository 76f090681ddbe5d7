package gateway_test

import (
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

// output runs a program that must succeed.
func (r *rig) output(program string, args ...string) string {
	r.t.Helper()
	reply := r.Begin(r.Command(program, args...)).Wait()
	check.Same(r.t, "the exit of "+program+": "+reply.Stderr, reply.Code, 0)
	return strings.TrimSpace(reply.Stdout)
}

func hostAndPort(t *testing.T, address string) (host, port string) {
	host, port, err := net.SplitHostPort(address)
	check.NoError(t, err)
	return host, port
}

func TestRedisCLIWakesItsServer(t *testing.T) {
	r, clear, secure := newRig(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	r.declare([]string{testkit.Need(t, "redis-server"), "--port", "0", "--unixsocket", "{socket}", "--save", "1", "1"}, `idle_timeout = "200ms"`)
	r.certify()
	r.serveTCP(tcpBlock(clear, `instance = "alice"`), tcpBlock(secure, byName))
	redis := func(address, words string) string {
		host, port := hostAndPort(t, address)
		return r.output(testkit.Need(t, "redis-cli"), strings.Fields("-h "+host+" -p "+port+" "+words)...)
	}
	check.Same(t, "the answer", redis(clear, "set key kept"), "OK")
	r.Await("app@alice", ipc.StateDormant)
	check.Same(t, "the value", redis(secure, "--tls --cacert config/cert.pem --sni alice.db.test get key"), "kept")
}

func TestAGRPCClientWakesItsServer(t *testing.T) {
	r, clear, secure := newRig(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	python := testkit.Need(t, "/usr/bin/python3") // Debian's package is for Debian's Python.
	if r.Begin(r.Command(python, "-c", "import grpc")).Wait().Code != 0 {
		testkit.Skip(t, "python3-grpcio is not installed")
	}
	script := r.testdata("rpc.py")
	r.declare([]string{python, script}, `port = "auto"`, `idle_timeout = "200ms"`)
	r.certify()
	r.serveTCP(tcpBlock(clear), tcpBlock(secure, byName, "create = true"))
	check.Same(t, "the stream in the clear", r.output(python, script, clear), "app:one app:two")
	check.Same(t, "the stream under TLS", r.output(python, script, secure, "bob.db.test", "config/cert.pem"), "app@bob:one app@bob:two")
	r.Await("app@bob", ipc.StateDormant)
}

func TestPsqlWakesItsTenant(t *testing.T) {
	r, clear, secure := newRig(t), testkit.FreeAddress(t), testkit.FreeAddress(t)
	bin := testkit.PostgresBin(t)
	r.certify()
	if os.Geteuid() == 0 { // PostgreSQL refuses to run as root.
		check.NoError(t, os.Chmod(r.Path("config", "key.pem"), 0o644))
		r.Kit = r.Unprivileged()
	}
	r.output(bin+"/initdb", "--no-sync", "--auth=scram-sha-256", "--username=owner", "--pwfile="+r.Write("password", "secret"), "alice")
	r.output("cp", "-a", "alice", "bob")
	r.Write("config/app.hcl", fmt.Sprintf(`service "app" {
		command       = ["%[1]s/postgres", "-D", instance, "-p", port, "-k", "", "-h", "127.0.0.1", "-F", "-c", "cluster_name=${id}"]
		cwd           = ".."
		port          = "auto"
		ready         = "check:%[1]s/pg_isready -q -h 127.0.0.1 -U owner -p $PORT"
		stop_signal   = "INT"
		stop_mode     = "main"
		max_instances = 2
	}`, bin))
	r.serveTCP(tcpBlock(clear, `instance = "alice"`), tcpBlock(secure, byName, "create = true"))
	psql := func(address, settings, query string) *testkit.Pending {
		host, port := hostAndPort(t, address)
		target := fmt.Sprintf("hostaddr=%s port=%s user=owner password=secret dbname=postgres %s", host, port, settings)
		return r.Begin(r.Command(bin+"/psql", "-XAt", target, "-c", query))
	}
	answer := func(address, settings, query string) string {
		reply := psql(address, settings, query).Wait()
		return strings.TrimSpace(reply.Stdout + reply.Stderr)
	}
	const who, verified = "show cluster_name", " sslmode=verify-full sslrootcert=config/cert.pem"
	check.Same(t, "who answers in the clear", answer(clear, "", who), "app@alice")
	check.Same(t, "who answers bob", answer(secure, "host=bob.db.test"+verified, who), "app@bob")
	check.Same(t, "who answers alice, with the default sslmode", answer(secure, "host=alice.db.test", who), "app@alice")
	check.Mentions(t, answer(secure, "host=no_label.db.test sslmode=require", who), "FATAL:  holdfast gateway: invalid-instance")
	check.Mentions(t, answer(secure, "host=bob.db.test sslmode=disable", who), "connect with sslmode=require")

	sleeper := psql(secure, "host=bob.db.test"+verified, "select pg_sleep(60)")
	testkit.Eventually(t, "the query runs", func() bool {
		return answer(secure, "host=bob.db.test", "select count(*) from pg_stat_activity where wait_event = 'PgSleep'") == "1"
	})
	check.NoError(t, sleeper.Signal(unix.SIGINT))
	check.Mentions(t, sleeper.Wait().Stderr, "canceling statement due to user request")
	r.Expect(0, "stop", "app@alice")
	r.Expect(0, "stop", "app@bob")
}
