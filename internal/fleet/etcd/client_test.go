package etcd_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// randomTxn uses every kind of condition and op. It writes no key twice, which etcd refuses.
func randomTxn(random *rand.Rand, unwritten *[]string, depth int) *etcd.Txn {
	key := func() string { return fmt.Sprintf("%c/%d", 'a'+random.IntN(2), random.IntN(3)) }
	value := func() string { return []string{"", "x", "y"}[random.IntN(3)] }
	ops := func() (ops []etcd.Op) {
		for range random.IntN(4) {
			kind := random.IntN(8)
			switch {
			case kind < 3 && len(*unwritten) > 0:
				op := etcd.Put((*unwritten)[0], value())
				*unwritten = (*unwritten)[1:]
				if kind == 0 {
					op = etcd.Delete(string(op.Put.Key))
				}
				ops = append(ops, op)
			case kind == 3 && depth == 0:
				ops = append(ops, etcd.Op{Txn: randomTxn(random, unwritten, 1)})
			case kind == 4:
				ops = append(ops, etcd.Count("a/"))
			case kind == 5:
				page := etcd.Page("a/", []string{"", "0"}[random.IntN(2)], random.IntN(3))
				page.Range.MaxModified = int64(random.IntN(2) * random.IntN(300))
				ops = append(ops, page)
			default:
				ops = append(ops, etcd.Get(key()))
			}
		}
		return ops
	}
	return &etcd.Txn{If: []etcd.Condition{etcd.Is(key(), value()), etcd.NoneUnder(key())}[random.IntN(2):][:1], Then: ops(), Else: ops()}
}

// essence leaves out what no caller reads: the cluster, inner headers, and the count of a page.
func essence(reply *etcd.Reply) string {
	reply.Header.ClusterID = 0
	for _, result := range reply.Results {
		if result.Txn != nil {
			result.Txn.Header.Revision = 0
			essence(result.Txn)
		} else if result.Range != nil && len(result.Range.Pairs) > 0 {
			result.Range.Count = 0
		}
	}
	text, _ := json.Marshal(reply)
	return strings.ReplaceAll(string(text), `"kvs":[]`, `"kvs":null`)
}

// A misspelt field, which etcd would ignore, shows here too.
func TestTheFakeAnswersAsARealEtcdDoes(t *testing.T) {
	t.Parallel()
	client := testkit.StartEtcd(t, testkit.NewEtcd(t), etcd.Config{})
	fake := new(fakeetcd.Etcd)
	random := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		unwritten := []string{"a/0", "a/1", "a/2", "b/0", "b/1", "b/2"}
		random.Shuffle(len(unwritten), func(i, j int) { unwritten[i], unwritten[j] = unwritten[j], unwritten[i] })
		txn := *randomTxn(random, &unwritten, 0)
		want, err := client.Txn(t.Context(), txn)
		check.NoError(t, err)
		got, err := fake.Txn(t.Context(), txn)
		check.NoError(t, err)
		sent, _ := json.Marshal(txn)
		check.Same(t, "the reply to "+string(sent), essence(&got), essence(&want))
	}
}

func read() etcd.Txn { return etcd.Txn{Then: []etcd.Op{etcd.Get("/holdfast/key")}} }

func TestFailoverPassesOverAllThatIsNotAnAnswer(t *testing.T) {
	t.Parallel()
	hung := make(chan struct{})
	serve := func(status int, body string) string {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			if status == 0 {
				<-hung
				return
			}
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		}))
		t.Cleanup(server.Close)
		return server.URL
	}
	bad := [][2]string{
		{"http://" + testkit.FreeAddress(t), "connection refused"},
		{serve(0, ""), "no answer in 1s"},
		{serve(200, "{}"), "not that of etcd"},
		{serve(200, `{"header": {"revision": "3"}, "succeeded": true}`), "not that of etcd"},
		{serve(200, "<html>"), "not that of etcd"},
		{serve(404, "Not Found\n"), "404 Not Found"},
		{serve(503, `{"message": "etcdserver: no leader"}`), "no leader"},
	}
	defer close(hung)
	good := serve(200, `{"header": {"revision": "3"}, "succeeded": true, "responses": [{"response_range": {"kvs": [{"value": "eA=="}]}}]}`)
	for _, endpoint := range bad {
		alone, err := etcd.New(etcd.Config{Endpoints: []string{endpoint[0]}, Timeout: time.Second})
		check.NoError(t, err)
		_, err = alone.Txn(t.Context(), read())
		check.Mentions(t, fmt.Sprint(err), endpoint[0], endpoint[1])
		both, err := etcd.New(etcd.Config{Endpoints: []string{endpoint[0], good}, Timeout: time.Second})
		check.NoError(t, err)
		reply, err := both.Txn(t.Context(), read())
		check.NoError(t, err)
		check.Same(t, "the revision", reply.Header.Revision, 3)
	}
}

func TestTLSAndUsers(t *testing.T) {
	t.Parallel()
	server, secrets := testkit.NewSecureEtcd(t)
	client := testkit.StartEtcd(t, server, secrets.Config()) // before there are users
	check.NoError(t, secrets.EnableAuth(server.URL))
	_, err := client.Txn(t.Context(), read())
	check.NoError(t, err)
	// A restart forgets the tokens.
	server.Kill()
	testkit.StartEtcd(t, server, secrets.Config())
	_, err = client.Txn(t.Context(), read())
	check.NoError(t, err)
	_, err = client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.Get("/other")}})
	check.Mentions(t, fmt.Sprint(err), "grant a role")

	check.NoError(t, os.WriteFile(secrets.Path("wrong"), []byte("guess"), 0o600))
	password, err := os.ReadFile(secrets.Config().PasswordFile)
	check.NoError(t, err)
	writtenAs := func(format string) func(*etcd.Config) {
		return func(c *etcd.Config) {
			c.PasswordFile = secrets.Path("slip")
			check.NoError(t, os.WriteFile(c.PasswordFile, []byte(strings.ReplaceAll(format, "WORD", strings.TrimSpace(string(password)))), 0o600))
		}
	}
	for want, change := range map[string]func(*etcd.Config){
		"is empty":                  writtenAs("\ufeff\r\n"),
		"trailing white space":      writtenAs("WORD \r\n"),
		"leading white space":       writtenAs("\tWORD"),
		"more than one line":        writtenAs("# for etcd\nWORD\n"),
		"invisible character":       writtenAs("WORD\u200b"),
		"pair of quotes":            writtenAs(`"WORD"`),
		"over the limit":            func(c *etcd.Config) { c.PasswordFile = "/dev/zero" },
		"password is wrong":         func(c *etcd.Config) { c.PasswordFile = secrets.Path("wrong") },
		"set user":                  func(c *etcd.Config) { c.User = "" },
		"must have no common name":  func(c *etcd.Config) { c.Cert = secrets.Path("named.pem") },
		"check ca":                  func(c *etcd.Config) { c.CA = "" },
		"has no certificate":        func(c *etcd.Config) { c.CA = secrets.Path("wrong") },
		"cannot read password_file": func(c *etcd.Config) { c.PasswordFile = secrets.Path("missing") },
	} {
		config := secrets.Config()
		config.Endpoints = []string{server.URL}
		config.Timeout = time.Minute
		change(&config)
		client, err := etcd.New(config)
		if err == nil {
			_, err = client.Txn(t.Context(), read())
		}
		check.Mentions(t, fmt.Sprint(err), want)
	}
}

func TestATokenFromBeforeARestoreIsGivenUp(t *testing.T) {
	t.Parallel()
	server, secrets := testkit.NewSecureEtcd(t)
	testkit.StartEtcd(t, server, secrets.Config())
	check.NoError(t, secrets.EnableAuth(server.URL))
	config := secrets.Config()
	config.Endpoints, config.Timeout = []string{server.URL}, time.Second
	client, err := etcd.New(config)
	check.NoError(t, err)
	served := func() bool {
		_, err := client.Txn(t.Context(), read())
		return err == nil
	}
	// This makes the log far longer than that of the restored member will be.
	writer, err := server.Await(secrets.Config())
	check.NoError(t, err)
	for range 200 {
		_, err := writer.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.Put("/holdfast/key", "x")}})
		check.NoError(t, err)
	}
	testkit.Eventually(t, "it has logged in", served)
	check.NoError(t, server.Backup(append(secrets.CtlFlags(), "--user", "root:root")...))
	check.NoError(t, server.Restore())
	testkit.StartEtcd(t, server, secrets.Config())
	testkit.Eventually(t, "it is served again", served)
}

func TestAFullEtcdStillDeletesAndCompacts(t *testing.T) {
	t.Parallel()
	server := testkit.NewEtcd(t)
	server.Flags = append(server.Flags, "--quota-backend-bytes", "500000")
	client := testkit.StartEtcd(t, server, etcd.Config{})
	put := func(value string) error {
		_, err := client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.Put("key", value)}})
		return err
	}
	check.NoError(t, put("mine"))
	testkit.Eventually(t, "etcd is full", func() bool {
		_, err := client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.Put("ballast", strings.Repeat("x", 200_000))}})
		return errors.Is(err, etcd.ErrFull)
	})
	testkit.Eventually(t, "its alarm is on", func() bool { return errors.Is(put("mine"), etcd.ErrFull) })
	// A client of several endpoints can leave no mark now, and must do without.
	client, err := etcd.New(etcd.Config{Endpoints: []string{server.URL, server.URL}, Timeout: time.Minute})
	check.NoError(t, err)
	reply, err := client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{etcd.When(etcd.Is("key", "mine"), etcd.Delete("key")), etcd.Count("key")}})
	check.NoError(t, err)
	check.Same(t, "the keys left", reply.Results[1].Range.Count, 0)

	past := etcd.Get("key")
	past.Range.At = 2
	reply, err = client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{past}})
	check.NoError(t, err)
	check.Same(t, "the past", reply.Results[0].Value(), "mine")
	check.NoError(t, exec.Command(testkit.Need(t, "etcdctl"), "--endpoints", server.URL, "--command-timeout", "1m", "compact", "3").Run())
	_, err = client.Txn(t.Context(), etcd.Txn{Then: []etcd.Op{past}})
	check.Same(t, "it is compacted", errors.Is(err, etcd.ErrCompacted), true)
}
