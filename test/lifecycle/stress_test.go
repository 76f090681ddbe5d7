package lifecycle_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/dev/testkit"
	"github.com/holdfast/holdfast/ipc"
)

var (
	idleStops = flag.Int("idle-stops", 200, "how many idle stops TestStressIdleStops goes on for")
	keys      = flag.Int("keys", 300, "how many keys TestStressKeysThroughACap uses")
)

// ensureThroughCrashes returns the first answer of a daemon that lives to give one.
func ensureThroughCrashes(ctx context.Context, client *ipc.Client, id string) (result ipc.Result, err error) {
	for ctx.Err() == nil {
		result, err = client.Ensure(ctx, ipc.EnsureRequest{ID: id})
		if _, refused := errors.AsType[*ipc.Error](err); err == nil || refused {
			return result, err
		}
		time.Sleep(5 * time.Millisecond)
	}
	return result, ctx.Err()
}

// request wants the pid that it was told, on a connection that stays good for a while.
func request(result ipc.Result, stay time.Duration, connected func()) error {
	conn, err := dial(result)
	if connected(); err != nil {
		return err
	}
	defer conn.Close()
	var pid int
	if _, err := fmt.Fscanln(conn, &pid); err != nil || pid != result.PID {
		return fmt.Errorf("pid %d answered: %w", pid, err)
	}
	_ = conn.SetReadDeadline(time.Now().Add(stay))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the connection was cut: %w", err)
	}
	return nil
}

func TestStressIdleStops(t *testing.T) {
	const timeout = 100 * time.Millisecond
	k := testkit.New(t)
	idles := fmt.Sprintf("idle_timeout = %q", timeout)
	k.Declare("unix", k.Child("-hold"), idles)
	k.Declare("tcp", k.Child("-hold", "-tcp", "127.0.0.1:{port}"), idles, `port = "auto"`)
	k.Expect(0, "daemon", "--detach")
	ctx, cancel := context.WithCancel(t.Context())
	client := k.Client()
	var clients sync.WaitGroup
	var served, late atomic.Int64
	full := *idleStops > 1000
	for n := range uint64(50) {
		clients.Go(func() {
			random := rand.New(rand.NewPCG(n, 0))
			upTo := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
			id := fmt.Sprint([]string{"unix@", "tcp@"}[n%2], n%40) // some share a key
			for ; ctx.Err() == nil; time.Sleep(upTo(6 * timeout)) {
				asked := time.Now()
				result, err := ensureThroughCrashes(ctx, client, id)
				told := time.Now()
				if ctx.Err() != nil {
					return
				} else if err != nil || result.Outcome != ipc.OutcomeReady {
					t.Errorf("ensure gave %+v and %v", result, err)
					return
				}
				time.Sleep(upTo(timeout * 9 / 10))
				var inTime bool
				err = request(result, upTo(2*timeout), func() {
					// Beside other tests an answer may lie unread, which only the whole wait shows.
					inTime = time.Since(told) <= timeout && (full || time.Since(asked) <= 2*timeout)
				})
				switch {
				case !inTime:
					late.Add(1)
				case err != nil:
					t.Errorf("a request to %s was lost: %v", id, err)
				default:
					served.Add(1)
				}
			}
		})
	}
	kills := 0
	for ; len(k.Noted("term")) < *idleStops && !t.Failed(); kills++ {
		time.Sleep(5*timeout + rand.N(10*timeout))
		k.KillDaemon()
		k.Expect(0, "daemon", "--detach")
	}
	cancel()
	clients.Wait()
	t.Logf("%d idle stops, %d daemon kills, %d requests served, %d clients too late to count", len(k.Noted("term")), kills, served.Load(), late.Load())
	check.Same(t, "any request served", served.Load() > 0, true)
}

func TestStressKeysThroughACap(t *testing.T) {
	const limit = 100
	k := testkit.New(t)
	k.Declare("app", k.Child("-seats", fmt.Sprint(limit)), fmt.Sprint("max_instances = ", limit), `idle_timeout = "1h"`, `ready_timeout = "5min"`)
	k.Expect(0, "daemon", "--detach")
	daemon, client := k.Status().Daemon.PID, k.Client()
	var next, refused atomic.Int64
	var memory []string
	for part := range 5 {
		var callers sync.WaitGroup
		end := int64(*keys * (part + 1) / 5)
		for range 16 {
			callers.Go(func() {
				for key := next.Add(1); key <= end && !t.Failed(); {
					switch result, err := client.Ensure(t.Context(), ipc.EnsureRequest{ID: fmt.Sprint("app@", key)}); {
					case result.Outcome == ipc.OutcomeReady:
						key = next.Add(1)
					case result.Reason == "at-capacity":
						refused.Add(1)
					default:
						t.Errorf("ensure gave %+v and %v", result, err)
					}
				}
			})
		}
		callers.Wait()
		next.Store(end)
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", daemon))
		check.NoError(t, err)
		memory = append(memory, regexp.MustCompile(`RssAnon:\s*(.*)`).FindStringSubmatch(string(status))[1])
	}
	check.Same(t, "starts", len(k.Noted("start")), *keys)
	check.Same(t, "the IDs in status", len(k.Status().IDs), *keys)
	t.Logf("%d keys, %d evictions, %d refusals; the daemon's own memory after each fifth: %s", *keys, len(k.Noted("term")), refused.Load(), strings.Join(memory, ", "))
}
