package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/internal/sys/probe"
	"github.com/holdfast/holdfast/internal/sys/proc"
	"github.com/holdfast/holdfast/ipc"
)

// peer is one way to keep the child running, set up as its manual advises.
type peer struct {
	name   string
	socket string
	// supervisor makes the long-running process, if there is one, and
	// accepting reports whether that takes requests yet.
	supervisor func() *exec.Cmd
	accepting  func() bool
	// start asks for the child, and stop returns once it has gone.
	start func() *exec.Cmd
	stop  func()
}

// peers returns holdfast and the peers that are installed, to run `tiny SOCKET mode`.
func (b *bench) peers(mode string) []peer {
	peers := []peer{b.holdfastPeer(mode), b.flockScript(mode)}
	for program, make := range map[string]func(string) peer{"s6-supervise": b.s6, "runsv": b.runit, "supervisord": b.supervisord} {
		if _, err := exec.LookPath(program); err == nil {
			peers = append(peers, make(mode))
		} else {
			fmt.Fprintln(os.Stderr, "bench:", program, "is not installed, and is left out")
		}
	}
	slices.SortFunc(peers[2:], func(a, b peer) int { return strings.Compare(a.name, b.name) })
	return peers
}

// launch starts a peer's supervisor.
func (b *bench) launch(p peer) *exec.Cmd {
	if p.supervisor == nil {
		return nil
	}
	supervisor := b.background(p.supervisor())
	b.until(p.name+" takes requests", p.accepting)
	return supervisor
}

func quiet(command *exec.Cmd) *exec.Cmd {
	command.Stderr = nil
	return command
}

func succeeds(command *exec.Cmd) bool { return quiet(command).Run() == nil }

func write(path, text string) { check(os.WriteFile(path, []byte(text), 0o755)) }

// listens is one try of the tight connect loop.
func listens(socket string) bool {
	_, err := probe.Socket(socket)
	return err == nil
}

// daemon is a holdfast with a state directory of its own.
type daemon struct {
	*bench
	dir    places.Dir
	client *ipc.Client
}

func (b *bench) newDaemon() *daemon {
	d := &daemon{bench: b, dir: places.Dir(b.newDir())}
	d.client = ipc.NewClient(d.dir.Control())
	b.cleanup(func() {
		d.client.Close()
		command := exec.Command(b.holdfast, "shutdown", "--stop-all") // even after an interrupt
		command.Env, command.Stderr = d.cli().Env, os.Stderr
		_ = command.Run()
	})
	return d
}

func (d *daemon) cli(args ...string) *exec.Cmd {
	command := d.command(d.holdfast, args...)
	command.Env = append(command.Env, "HOLDFAST_DIR="+string(d.dir), "HOLDFAST_CONFIG="+d.dir.Join("none"), "HOLDFAST_TRACKING="+os.Getenv("HOLDFAST_TRACKING"))
	return command
}

// up returns once the daemon has swept its records and listens.
func (d *daemon) up() { run(d.cli("daemon", "--detach")) }

func (d *daemon) pid() int { return must(probe.Socket(d.dir.Control())) }

func (d *daemon) crash() {
	kill(d.pid())
	d.client.Close()
}

func (d *daemon) ensure(id string, command ...string) { d.ensureWith(id, ipc.Spec{Command: command}) }

func (d *daemon) ensureWith(id string, spec ipc.Spec) {
	if result := must(d.client.Ensure(d.ctx, ipc.EnsureRequest{ID: id, Spec: spec})); result.Outcome != ipc.OutcomeReady {
		panic(fmt.Sprintf("%+v", result))
	}
}

func (d *daemon) stop(id string) { must(d.client.Stop(d.ctx, id)) }

func kill(pid int) {
	if process, err := proc.Identify(pid); err == nil {
		check(process.Signal(unix.SIGKILL))
		check(process.Await(context.Background()))
	}
}

func (b *bench) holdfastPeer(mode string) peer {
	d := b.newDaemon()
	socket := filepath.Join(b.newDir(), "sock")
	args := []string{"ensure", "tiny", "--", b.path("tiny"), "{socket}", mode}
	if mode == "slow" {
		args = slices.Insert(args, 2, "--socket", socket) // beside which the pids are noted
	} else {
		socket = filepath.Join(d.dir.SocketDir("tiny"), "sock")
	}
	return peer{
		name: "holdfast", socket: socket,
		supervisor: func() *exec.Cmd { return quiet(d.cli("daemon")) },
		accepting:  func() bool { return listens(d.dir.Control()) },
		start:      func() *exec.Cmd { return d.cli(args...) },
		stop:       func() { d.stop("tiny") },
	}
}

// flockScript is the careful version of what people write themselves: a pid
// file under a lock that is held until the socket appears, polled every 5 ms.
func (b *bench) flockScript(mode string) peer {
	dir := b.newDir()
	write(dir+"/ensure", fmt.Sprintf(`#!/bin/sh
cd %q
exec 9>lock
flock 9
{ read -r pid <pid && kill -0 "$pid"; } 2>/dev/null && exit
rm -f sock
setsid %q "$PWD/sock" %s 9>&- </dev/null >log 2>&1 &
echo $! >pid
until test -S sock; do sleep 0.005; done
`, dir, b.path("tiny"), mode))
	return peer{
		name: "flock script", socket: dir + "/sock",
		start: func() *exec.Cmd { return b.command(dir + "/ensure") },
		stop: func() {
			pid, _ := probe.Socket(dir + "/sock")
			kill(pid)
			_ = os.Remove(dir + "/pid")
		},
	}
}

// s6 is told of readiness on a descriptor, so nothing polls.
func (b *bench) s6(mode string) peer {
	dir := b.newDir()
	write(dir+"/run", fmt.Sprintf("#!/bin/sh\nNOTIFY=1 exec %q %q %s\n", b.path("tiny"), dir+"/sock", mode))
	write(dir+"/notification-fd", "3\n")
	write(dir+"/down", "")
	return peer{
		name: "s6", socket: dir + "/sock",
		supervisor: func() *exec.Cmd { return b.command("s6-supervise", dir) },
		accepting:  func() bool { return succeeds(b.command("s6-svok", dir)) },
		start:      func() *exec.Cmd { return b.command("s6-svc", "-uwU", dir) },
		stop:       func() { run(b.command("s6-svc", "-dwD", dir)) },
	}
}

// runit's own wait polls every 420 ms, so it gets our connect loop instead.
func (b *bench) runit(mode string) peer {
	dir := b.newDir()
	write(dir+"/run", fmt.Sprintf("#!/bin/sh\nexec %q %q %s\n", b.path("tiny"), dir+"/sock", mode))
	write(dir+"/down", "")
	return peer{
		name: "runit", socket: dir + "/sock",
		supervisor: func() *exec.Cmd { return b.command("runsv", dir) },
		accepting:  func() bool { return succeeds(b.command("sv", "status", dir)) },
		start:      func() *exec.Cmd { return b.command("sv", "up", dir) },
		stop: func() {
			run(b.command("sv", "down", dir))
			b.until("runit's child is down", func() bool {
				state, _ := os.ReadFile(dir + "/supervise/stat")
				return strings.HasPrefix(string(state), "down")
			})
		},
	}
}

// supervisord has no readiness, so it gets startsecs=0 and our connect loop.
func (b *bench) supervisord(mode string) peer {
	dir := b.newDir()
	write(dir+"/conf", fmt.Sprintf(`[supervisord]
nodaemon=true
silent=true
logfile=%[1]s/log
pidfile=%[1]s/pid
childlogdir=%[1]s
[unix_http_server]
file=%[1]s/control
[supervisorctl]
serverurl=unix://%[1]s/control
[rpcinterface:supervisor]
supervisor.rpcinterface_factory=supervisor.rpcinterface:make_main_rpcinterface
[program:tiny]
command=%[2]s %[1]s/sock %[3]s
autostart=false
startsecs=0
`, dir, b.path("tiny"), mode))
	control := func(args ...string) *exec.Cmd {
		return b.command("supervisorctl", append([]string{"-c", dir + "/conf"}, args...)...)
	}
	return peer{
		name: "supervisord", socket: dir + "/sock",
		supervisor: func() *exec.Cmd { return quiet(b.command("supervisord", "-c", dir+"/conf")) },
		accepting:  func() bool { return listens(dir + "/control") },
		start:      func() *exec.Cmd { return control("start", "tiny") },
		stop:       func() { run(control("stop", "tiny")) },
	}
}

// safety counts the live children after the two cases that matter most.
func (b *bench) safety() {
	fmt.Print("\n| Children alive after | 32 racing starts | SIGKILL of the supervisor, its restart, and a start |\n|---|---|---|\n")
	for _, p := range b.peers("slow") {
		alive := func() (pids []int) {
			noted, _ := os.ReadFile(p.socket + ".pids")
			for field := range strings.FieldsSeq(string(noted)) {
				if pid := must(strconv.Atoi(field)); proc.Runs(pid) {
					pids = append(pids, pid)
				}
			}
			return pids
		}
		// A duplicate has no event of its own, so give it time to show.
		settle := func() int {
			b.until(p.name+"'s child listens", func() bool { return listens(p.socket) })
			time.Sleep(2 * time.Second)
			return len(alive())
		}
		b.scoped(func() {
			b.cleanup(func() {
				for _, pid := range alive() {
					kill(pid)
				}
			})
			supervisor := b.launch(p)
			var starts []*exec.Cmd
			for range 32 {
				starts = append(starts, b.background(quiet(p.start())))
			}
			for _, start := range starts {
				_ = start.Wait() // some peers call a second start an error
			}
			raced, crashed := settle(), "no supervisor"
			if supervisor != nil {
				kill(supervisor.Process.Pid)
				b.launch(p)
				_ = quiet(p.start()).Run()
				crashed = strconv.Itoa(settle())
			}
			fmt.Printf("| %s | %d | %s |\n", p.name, raced, crashed)
		})
	}
}
