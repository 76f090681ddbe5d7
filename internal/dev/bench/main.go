// Command bench measures holdfast beside its peers, in one run and with one
// child. It prints the tables of docs/performance.md.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// bench is one run. Its methods panic on failure, and main clears up.
type bench struct {
	ctx      context.Context
	holdfast string
	scratch  string
	rounds   int
	cleanups []func()
}

func main() {
	b := &bench{}
	flag.StringVar(&b.holdfast, "holdfast", "bin/holdfast", "the binary to measure")
	flag.IntVar(&b.rounds, "rounds", 200, "samples for each median")
	only := flag.String("only", "", "a comma-separated choice of cold, warm, systemd, throughput, idle, fleet, etcd, dormant, flows, waiting, editor, gateway and safety")
	flag.Parse()

	var cancel context.CancelFunc
	b.ctx, cancel = signal.NotifyContext(context.Background(), unix.SIGINT, unix.SIGTERM)
	defer cancel()
	b.holdfast = must(filepath.Abs(b.holdfast))
	b.scratch = must(os.MkdirTemp("", "hf-bench-"))
	defer os.RemoveAll(b.scratch)
	for _, program := range []string{"empty", "emptyserver"} {
		build := b.command("go", "build", "-trimpath", "-ldflags=-s -w", "-o", b.scratch, "./internal/dev/bench/"+program)
		build.Env = append(os.Environ(), "CGO_ENABLED=0")
		run(build)
	}
	run(b.command("cc", "-O2", "-static", "-o", b.path("tiny"), "internal/dev/bench/tiny/tiny.c"))
	// A copy that has just been written is in the page cache as the others are.
	check(os.WriteFile(b.path("holdfast"), must(os.ReadFile(b.holdfast)), 0o755))
	b.holdfast = b.path("holdfast")

	fmt.Printf("%s\n\n| Measure | Result | Ratio | Target |\n|---|---|---|---|\n", hardware())
	for _, part := range []struct {
		name string
		run  func()
	}{
		{"cold", b.cold}, {"warm", b.warm}, {"systemd", b.systemd}, {"throughput", b.throughput},
		{"idle", b.idle}, {"fleet", b.fleets}, {"etcd", b.etcd}, {"dormant", b.dormant},
		{"flows", b.flows}, {"waiting", b.waiting}, {"editor", b.editor}, {"gateway", b.gateway}, {"safety", b.safety},
	} {
		if *only == "" || slices.Contains(strings.Split(*only, ","), part.name) {
			b.scoped(part.run)
		}
	}
}

// scoped runs part, and then the cleanups that it has added.
func (b *bench) scoped(part func()) {
	outer := len(b.cleanups)
	defer func() {
		for _, cleanup := range slices.Backward(b.cleanups[outer:]) {
			cleanup()
		}
		b.cleanups = b.cleanups[:outer]
	}()
	part()
}

func (b *bench) cleanup(f func()) { b.cleanups = append(b.cleanups, f) }

func (b *bench) path(names ...string) string {
	return filepath.Join(append([]string{b.scratch}, names...)...)
}

func (b *bench) newDir() string { return must(os.MkdirTemp(b.scratch, "")) }

func (b *bench) command(program string, args ...string) *exec.Cmd {
	command := exec.CommandContext(b.ctx, program, args...)
	command.Env, command.Stderr = []string{"PATH=" + os.Getenv("PATH")}, os.Stderr
	return command
}

// background starts a command, which is killed at the end of the part.
func (b *bench) background(command *exec.Cmd) *exec.Cmd {
	check(command.Start())
	b.cleanup(func() { _, _ = command.Process.Kill(), command.Wait() })
	return command
}

func (b *bench) until(what string, done func() bool) {
	for deadline := time.Now().Add(5 * time.Minute); !done(); time.Sleep(2 * time.Millisecond) {
		if check(b.ctx.Err()); time.Now().After(deadline) {
			panic("gave up waiting until " + what)
		}
	}
}

func run(command *exec.Cmd) {
	if err := command.Run(); err != nil {
		panic(fmt.Errorf("%q: %w", command.Args, err))
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func timed(work func()) time.Duration {
	began := time.Now()
	work()
	return time.Since(began)
}

func median(samples []time.Duration) time.Duration {
	return slices.Sorted(slices.Values(samples))[len(samples)/2]
}

// interleave samples each trial in turn, so that noise falls on all alike.
func interleave(rounds int, trials ...func() time.Duration) []time.Duration {
	samples := make([][]time.Duration, len(trials))
	for range rounds {
		for i, trial := range trials {
			samples[i] = append(samples[i], trial())
		}
	}
	medians := make([]time.Duration, len(trials))
	for i := range medians {
		medians[i] = median(samples[i])
	}
	return medians
}

func row(measure, result, ratio, target string) {
	fmt.Printf("| %s | %s | %s | %s |\n", measure, result, ratio, target)
}

func show(d time.Duration) string {
	switch {
	case d >= time.Second:
		return fmt.Sprintf("%.2f s", d.Seconds())
	case d >= 100*time.Millisecond:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	}
	return fmt.Sprintf("%.2f ms", d.Seconds()*1000)
}

func times[N ~int64 | ~float64 | ~int](a, b N) string {
	return fmt.Sprintf("%.2f×", float64(a)/float64(b))
}

// over gives a cost both ways, since a ratio alone depends on what the floor is.
func over(took, floor time.Duration, what string) string {
	return fmt.Sprintf("%s %s, or %s more", times(took, floor), what, show(took-floor))
}

func hardware() string {
	var name unix.Utsname
	check(unix.Uname(&name))
	model := runtime.GOARCH
	if match := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(must(os.ReadFile("/proc/cpuinfo"))); match != nil {
		model = string(match[1])
	}
	release, _, _ := strings.Cut(unix.ByteSliceToString(name.Release[:]), "-")
	return fmt.Sprintf("%d cores of %s, Linux %s, %s", runtime.NumCPU(), model, release, runtime.Version())
}
