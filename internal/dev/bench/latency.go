package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// rest lets the last trial's exits finish, so that they do not slow the next.
const rest = 5 * time.Millisecond

func (b *bench) awaitListener(socket string) {
	for !listens(socket) {
		check(b.ctx.Err())
		runtime.Gosched()
	}
}

// cold measures from the request until the child's socket takes a connection.
func (b *bench) cold() {
	socket := b.newDir() + "/sock"
	floor := func() time.Duration {
		child := b.command(b.path("tiny"), socket)
		defer func() { _, _ = child.Process.Kill(), child.Wait() }()
		time.Sleep(rest)
		return timed(func() {
			check(child.Start())
			b.awaitListener(socket)
		})
	}
	d := b.newDaemon()
	d.up()
	api := func(id string) time.Duration {
		defer d.stop(id)
		time.Sleep(rest)
		return timed(func() { d.ensure(id, b.path("tiny"), "{socket}") })
	}
	var made int
	first := func() time.Duration { made++; return api(fmt.Sprint("new", made)) }
	resume := func() time.Duration { return api("tiny") }
	trials, names := []func() time.Duration{floor, first, resume}, []string{"floor", "first", "resume"}
	slow := map[string]time.Duration{}
	for _, p := range b.peers("plain") {
		b.launch(p)
		var up time.Duration
		if p.name == "runit" || p.name == "supervisord" {
			up = 1100 * time.Millisecond // they hold back a restart within a second
		}
		trial := func() time.Duration {
			defer p.stop()
			defer time.Sleep(up)
			time.Sleep(rest)
			return timed(func() {
				run(p.start())
				b.awaitListener(p.socket)
			})
		}
		if up > 0 {
			slow[p.name] = interleave(max(b.rounds/20, 3), trial)[0]
		} else {
			trials, names = append(trials, trial), append(names, p.name)
		}
	}
	took := slow
	for i, m := range interleave(b.rounds, trials...) {
		took[names[i]] = m
	}
	row("Floor: a direct spawn and a connect loop", show(took["floor"]), "", "")
	row("First start through the API", show(took["first"]), over(took["first"], took["floor"], "the floor"), "≤ 3×")
	row("Resume through the API", show(took["resume"]), over(took["resume"], took["floor"], "the floor"), "≤ 3×")
	best := took["flock script"]
	if s6, measured := took["s6"]; measured {
		best = min(best, s6)
	}
	row("Resume through the CLI", show(took["holdfast"]), times(took["holdfast"], best)+" the faster of s6 and the flock script", "< 1×")
	for _, name := range []string{"s6", "flock script", "runit", "supervisord"} {
		if d, measured := took[name]; measured {
			row("Cold start with "+name, show(d), "", "")
		}
	}
}

func (b *bench) warm() {
	d := b.newDaemon()
	args := []string{"ensure", "tiny", "--", b.path("tiny"), "{socket}"}
	run(d.cli(args...))
	took := interleave(5*b.rounds,
		func() time.Duration { return timed(func() { run(b.command(b.path("empty"))) }) },
		func() time.Duration { return timed(func() { run(d.cli(args...)) }) },
		func() time.Duration { return timed(func() { run(d.cli("ensure", "tiny", "--timeout", "10s")) }) },
	)
	row("Warm `ensure` through the CLI", show(took[1]), over(took[1], took[0], "an empty Go program"), "≤ 1.5×")
	row("The same with a flag", show(took[2]), over(took[2], took[0], "an empty Go program"), "≤ 2.7×")
}

func (b *bench) throughput() {
	d := b.newDaemon()
	d.up()
	d.ensure("tiny", b.path("tiny"), "{socket}")
	empty := b.newDir() + "/sock"
	b.background(b.command(b.path("emptyserver"), empty))
	b.awaitListener(empty)
	const requests = 20_000
	took := interleave(7,
		func() time.Duration { return hammer(empty, requests) },
		func() time.Duration { return hammer(d.dir.Control(), requests) },
	)
	row("Warm `ensure` on 8 kept connections", fmt.Sprintf("%.0f a second", requests/took[1].Seconds()), times(took[0], took[1])+" an empty net/http handler", "≥ 0.5×")
}

// hammer uses as little client as it can, since that would hide the servers' difference.
func hammer(socket string, requests int64) time.Duration {
	const body = `{"id":"tiny"}`
	request := fmt.Appendf(nil, "POST /v1/ensure HTTP/1.1\r\nHost: holdfast\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	var sent atomic.Int64
	var callers sync.WaitGroup
	return timed(func() {
		for range 8 {
			callers.Go(func() {
				conn := must(net.Dial("unix", socket))
				defer conn.Close()
				for replies := bufio.NewReader(conn); sent.Add(1) <= requests; {
					must(conn.Write(request))
					reply, err := http.ReadResponse(replies, nil)
					check(err)
					if must(io.Copy(io.Discard, reply.Body)); reply.Body.Close() != nil || reply.StatusCode != http.StatusOK {
						panic(reply.Status)
					}
				}
			})
		}
		callers.Wait()
	})
}
