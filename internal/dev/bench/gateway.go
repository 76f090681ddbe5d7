package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/ipc"
)

// gateway measures requests through a gateway whose service is web, on a port.
func (b *bench) gateway() {
	build := b.command("go", "build", "-trimpath", "-ldflags=-s -w", "-o", b.scratch, "./internal/dev/bench/web")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	run(build)
	d, address, config := b.newDaemon(), freeAddress(), b.newDir()
	write(config+"/web.hcl", fmt.Sprintf(`service "web" {
  command      = [%q, "127.0.0.1:${port}"]
  port         = "auto"
  idle_timeout = "1h"
}
gateway {
  listen = %q
  route "web" { host = "{instance}.localhost" }
}
`, b.path("web"), address))
	run(d.cli("daemon", "--detach", "--config", config))
	b.serving(address, d.cli("gateway", "--config", config))
	b.wakes(d, address)
	b.proxies(address, d.ensureWeb().Address)
}

func (d *daemon) ensureWeb() ipc.Result {
	result := must(d.client.Ensure(d.ctx, ipc.EnsureRequest{ID: "web@a"}))
	if result.Outcome != ipc.OutcomeReady {
		panic(fmt.Sprintf("%+v", result))
	}
	return result
}

// wakes times a dormant ID until the whole answer has come, on a new connection.
func (b *bench) wakes(d *daemon, gateway string) {
	d.ensureWeb()
	cold := func(work func()) func() time.Duration {
		return func() time.Duration {
			d.stop("web@a")
			time.Sleep(rest)
			return timed(work)
		}
	}
	trials := []func() time.Duration{
		cold(func() { d.ensureWeb() }),
		cold(func() { load(gateway, 1, 1) }),
		cold(func() { load(d.ensureWeb().Address, 1, 1) }),
	}
	const proxyd = "/usr/lib/systemd/systemd-socket-proxyd"
	if installed("systemd-socket-activate") && installed(proxyd) {
		trials = append(trials, func() (took time.Duration) {
			b.scoped(func() { took = b.activated(proxyd) })
			return took
		})
	}
	took := interleave(b.rounds, trials...)
	row("A request that wakes its process through the gateway", show(took[1]), times(took[1], took[0])+" a cold `ensure` through the API, of "+show(took[0]), "≤ 1.3×")
	row("That `ensure`, and then the request sent directly", show(took[2]), times(took[2], took[0]), "")
	if len(took) > 3 {
		row("The same through systemd-socket-proxyd", show(took[3]), times(took[3], took[0]), "")
	}
}

// activated stands in for systemd's socket unit and the two services, with none
// of a manager's own work: a connection starts web, and then the proxy.
func (b *bench) activated(proxyd string) time.Duration {
	address, socket := freeAddress(), b.newDir()+"/sock"
	activator := b.command("systemd-socket-activate", "--listen", address,
		"/bin/sh", "-c", `: "$("$0" "$2" &)"; exec "$1" "$2"`, b.path("web"), proxyd, socket)
	activator.Stderr, activator.SysProcAttr = nil, &unix.SysProcAttr{Setpgid: true}
	notes := must(activator.StderrPipe())
	b.background(activator)
	b.cleanup(func() { _ = unix.Kill(-activator.Process.Pid, unix.SIGKILL) })
	if line := must(bufio.NewReader(notes).ReadString('\n')); !strings.HasPrefix(line, "Listening") {
		panic(line)
	}
	time.Sleep(rest)
	return timed(func() { load(address, 1, 1) })
}

// proxies puts each before the same process.
func (b *bench) proxies(gateway, backend string) {
	names, addresses := []string{"the gateway"}, []string{gateway}
	add := func(name, program string, args func(address string) []string) {
		if installed(program) {
			address := freeAddress()
			b.serving(address, quiet(b.command(program, args(address)...)))
			names, addresses = append(names, name), append(addresses, address)
		}
	}
	add("a bare `httputil.ReverseProxy`", b.path("web"), func(address string) []string { return []string{address, backend} })
	add("configurable-http-proxy", "configurable-http-proxy", func(address string) []string {
		_, port, _ := strings.Cut(address, ":")
		_, apiPort, _ := strings.Cut(freeAddress(), ":")
		return []string{"--ip", "127.0.0.1", "--port", port, "--api-ip", "127.0.0.1", "--api-port", apiPort, "--default-target", "http://" + backend, "--log-level", "error"}
	})
	add("nginx", "/usr/sbin/nginx", func(address string) []string {
		dir := b.newDir()
		write(dir+"/nginx.conf", fmt.Sprintf(nginxConfig, backend, address))
		return []string{"-p", dir, "-c", "nginx.conf", "-e", "stderr"}
	})

	requests := int64(100 * b.rounds)
	var trials []func() time.Duration
	for _, address := range addresses {
		load(address, 32, requests/4) // for Node's compiler, and everyone's pools
		trials = append(trials, func() time.Duration { return timed(func() { load(address, 32, requests) }) })
	}
	took := interleave(5, trials...)
	for i, name := range names {
		ratio, target := "the gateway is "+times(took[i], took[0]), map[int]string{1: "≥ 0.8×"}[i]
		if i == 0 {
			ratio = ""
		} else if name == "configurable-http-proxy" {
			target = "> 1×"
		}
		row("Warm requests through "+name, fmt.Sprintf("%.0f a second", float64(requests)/took[i].Seconds()), ratio, target)
	}
}

const nginxConfig = `daemon off; master_process off; pid nginx.pid; events {}
http {
  access_log off; keepalive_requests 1000000;
  client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  upstream web { server %s; keepalive 256; keepalive_requests 1000000; }
  server { listen %s; location / { proxy_pass http://web; proxy_http_version 1.1; proxy_set_header Connection ""; } }
}`

func installed(program string) bool {
	_, err := exec.LookPath(program)
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench:", program, "is not installed, and is left out")
	}
	return err == nil
}

func freeAddress() string {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	return listener.Addr().String()
}

// serving starts a server, and returns once it listens.
func (b *bench) serving(address string, server *exec.Cmd) {
	b.background(server)
	b.until(server.Path+" listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
}

// load sends GETs on new connections, and wants web's answer to each.
func load(address string, connections int, requests int64) {
	request := []byte("GET / HTTP/1.1\r\nHost: a.localhost\r\n\r\n")
	var sent atomic.Int64
	var callers errgroup.Group // a panic in one of them would skip the cleanups
	for range connections {
		conn := must(net.Dial("tcp", address))
		callers.Go(func() (err error) {
			defer conn.Close()
			for replies := bufio.NewReader(conn); err == nil && sent.Add(1) <= requests; {
				if _, err = conn.Write(request); err == nil {
					err = readHello(replies)
				}
			}
			return err
		})
	}
	check(callers.Wait())
}

func readHello(replies *bufio.Reader) error {
	reply, err := http.ReadResponse(replies, nil)
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err == nil && string(body) != "hello\n" {
		err = fmt.Errorf("%s: %s", reply.Status, body)
	}
	return err
}
