// Command child is the program that tests run under holdfast. It judges the
// promise for itself: it takes a private lock for its ID, and writes in a
// journal when it finds that taken.
package main

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/holdfast/holdfast/internal/base/ident"
	"github.com/holdfast/holdfast/internal/sys/proc"
)

func main() {
	evidence := flag.String("evidence", "", "directory of the private locks and the journal")
	id := flag.String("id", os.Getenv("HOLDFAST_ID"), "whose lock to take")
	socket := flag.String("socket", os.Getenv("HOLDFAST_SOCKET"), "where to listen")
	tcp := flag.String("tcp", "", "listen at this address instead")
	bindGate := flag.String("bind-gate", "", "do not bind until this file exists")
	listenGate := flag.String("listen-gate", "", "do not listen until this file exists")
	exitGate := flag.String("exit-gate", "", "after SIGTERM, do not exit until this file exists")
	delay := flag.Duration("delay", 0, "wait so long before binding")
	linger := flag.Duration("linger", 0, "wait so long after SIGTERM")
	ignoreTerm := flag.Bool("ignore-term", false, "ignore SIGTERM")
	backlog := flag.Int("backlog", 128, "length of the accept queue")
	exitCode := flag.Int("exit", -1, "exit with this code after the first connection")
	chatter := flag.Bool("chatter", false, "print numbered lines without end")
	handOver := flag.String("hand-over", "", "once this file exists, give the socket to a fork, whose pid goes in the file heir")
	dial := flag.String("dial", "", "only print what the child at this socket answers")
	hold := flag.Bool("hold", false, "keep each connection until its client closes it")
	keep := flag.String("keep", "", "add the line that a client sends to this file, and answer with the whole file")
	seats := flag.Int("seats", 0, "note an overlap if so many others with this flag live")
	family := familyFlags()
	flag.Parse()
	if *dial != "" {
		conn, err := net.Dial("unix", *dial)
		check(err)
		_, err = io.Copy(os.Stdout, conn)
		check(err)
		return
	}

	family.shed()
	noteOf := func(what string, pid int) {
		process, err := proc.Identify(pid)
		check(err)
		file, err := os.OpenFile(filepath.Join(*evidence, "journal"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o666)
		check(err)
		defer file.Close()
		_, err = fmt.Fprintf(file, "%s %d %d %s%s\n", what, pid, process.Start, *id, family.origin())
		check(err)
	}
	note := func(what string) { noteOf(what, os.Getpid()) }
	terms := make(chan os.Signal, 1)
	signal.Notify(terms, unix.SIGTERM)
	// A fork has its parent's lock and listener.
	fd := family.inherited
	if fd < 0 {
		// A bare descriptor, which no finalizer closes.
		lock, err := unix.Open(filepath.Join(*evidence, ident.Hash(*id)+".lock"), unix.O_RDONLY|unix.O_CREAT, 0o666)
		check(err)
		if unix.Flock(lock, unix.LOCK_EX|unix.LOCK_NB) != nil {
			note("overlap")
		}
		if *seats > 0 && !takeSeat(*evidence, *seats) {
			note("overlap")
		}
		note("start")
	}
	go func() {
		for range terms {
			note("term")
			if !*ignoreTerm {
				await(*exitGate)
				time.Sleep(*linger)
				os.Exit(0)
			}
		}
	}()
	if *chatter {
		go func() {
			for n := 1; ; n++ {
				fmt.Println("line", n)
				time.Sleep(time.Millisecond)
			}
		}()
	}

	time.Sleep(*delay)
	await(*bindGate)
	var listener net.Listener
	var err error
	if *tcp != "" {
		listener, err = net.Listen("tcp", *tcp)
	} else {
		if fd < 0 {
			fd, _ = unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
			check(unix.Bind(fd, &unix.SockaddrUnix{Name: *socket}))
			await(*listenGate)
			check(unix.Listen(fd, *backlog))
		}
		family.grow(fd, noteOf)
		listener, err = net.FileListener(os.NewFile(uintptr(fd), "socket"))
	}
	check(err)
	if *handOver != "" {
		go func() {
			await(*handOver)
			file, err := listener.(*net.UnixListener).File()
			check(err)
			heir := exec.Command("sleep", "1000")
			heir.ExtraFiles = []*os.File{file}
			check(heir.Start())
			check(os.WriteFile("heir", fmt.Append(nil, heir.Process.Pid), 0o666))
		}()
	}
	for {
		conn, err := listener.Accept()
		check(err)
		if *keep != "" {
			keepLine(conn, *keep)
			continue
		}
		fmt.Fprintln(conn, os.Getpid())
		if *hold {
			go func() {
				_, _ = io.Copy(io.Discard, conn)
				_ = conn.Close()
			}()
			continue
		}
		_ = conn.Close()
		if *exitCode >= 0 {
			os.Exit(*exitCode)
		}
	}
}

func keepLine(conn net.Conn, path string) {
	defer conn.Close()
	line, err := bufio.NewReader(conn).ReadString('\n')
	if err != nil {
		return // It was a probe, or the client has left.
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o666)
	check(err)
	defer file.Close()
	_, err = file.WriteString(line)
	check(err)
	all, err := os.ReadFile(path)
	check(err)
	_, _ = conn.Write(all)
}

// takeSeat locks one of so many bytes of a file, for as long as this process lives.
func takeSeat(evidence string, seats int) bool {
	// Without the turn, seats could change hands behind the search.
	turn, err := os.OpenFile(filepath.Join(evidence, "seats"), os.O_RDWR|os.O_CREATE, 0o666)
	check(err)
	defer turn.Close()
	check(unix.Flock(int(turn.Fd()), unix.LOCK_EX))
	file, err := unix.Open(turn.Name(), unix.O_RDWR, 0)
	check(err)
	for seat := range int64(seats) {
		if unix.FcntlFlock(uintptr(file), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: seat, Len: 1}) == nil {
			return true
		}
	}
	return false
}

func await(gate string) {
	for gate != "" && unix.Access(gate, unix.F_OK) != nil {
		time.Sleep(2 * time.Millisecond)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
