// Command worker is a small stateful process, one for each conversation. Like
// most such programs it assumes that it is alone: two of them would overwrite
// each other's transcript.
//
//	worker new NAME       begin a conversation, and serve it at $HOLDFAST_SOCKET
//	worker resume NAME    carry on with one
//	worker serve NAME     either, as $HOLDFAST_RESUME says
//	worker web NAME       the same, over HTTP
//	worker hang           never become ready, and ignore SIGTERM
//	worker say SOCKET TEXT
//	worker post ADDRESS HOST TEXT
package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/url"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"
)

func main() {
	log.SetFlags(0)
	if err := run(os.Args[1:]); err != nil {
		log.Fatal("worker: ", err)
	}
}

func run(args []string) error {
	switch {
	case len(args) == 2 && (args[0] == "new" || args[0] == "resume"):
		return serve(args[1], args[0] == "resume", serveLines)
	case len(args) == 2 && args[0] == "serve":
		return serve(args[1], os.Getenv("HOLDFAST_RESUME") == "1", serveLines)
	case len(args) == 2 && args[0] == "web":
		return serve(args[1], os.Getenv("HOLDFAST_RESUME") == "1", serveWeb)
	case len(args) == 1 && args[0] == "hang":
		signal.Ignore(syscall.SIGTERM)
		time.Sleep(time.Hour)
		return nil
	case len(args) == 3 && args[0] == "say":
		return say(args[1], args[2])
	case len(args) == 4 && args[0] == "post":
		return post(args[1], args[2], args[3])
	}
	return errors.New("usage: worker new|resume|serve|web NAME, worker hang, worker say SOCKET TEXT, or worker post ADDRESS HOST TEXT")
}

func serve(name string, resume bool, protocol func(net.Listener, func(string, io.Writer) error) error) error {
	// The name comes from a caller, so it must not be able to name a path.
	file := url.PathEscape(name) + ".transcript"
	var transcript []string
	if resume {
		saved, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		for line := range strings.Lines(string(saved)) {
			transcript = append(transcript, strings.TrimSuffix(line, "\n"))
		}
	}
	if err := save(file, transcript); err != nil {
		return err
	}
	// Listen last: to holdfast, a socket that answers means ready.
	listener, err := net.Listen("unix", os.Getenv("HOLDFAST_SOCKET"))
	if err != nil {
		return err
	}
	log.Printf("serving %s with %d messages", file, len(transcript))
	return protocol(listener, func(message string, reply io.Writer) error {
		transcript = append(transcript, strings.TrimSpace(message))
		if err := save(file, transcript); err != nil {
			return err
		}
		fmt.Fprintf(reply, "pid %d remembers %q\n", os.Getpid(), transcript)
		return nil
	})
}

func serveLines(listener net.Listener, hear func(string, io.Writer) error) error {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		// holdfast's probes connect and say nothing.
		if line, err := bufio.NewReader(conn).ReadString('\n'); err == nil {
			if err := hear(line, conn); err != nil {
				return err
			}
		}
		_ = conn.Close()
	}
}

func save(file string, transcript []string) error {
	var text strings.Builder
	for _, line := range transcript {
		text.WriteString(line + "\n")
	}
	if err := os.WriteFile(file+".new", []byte(text.String()), 0o600); err != nil {
		return err
	}
	return os.Rename(file+".new", file)
}

func say(socket, text string) error {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err := fmt.Fprintln(conn, text); err != nil {
		return err
	}
	_, err = io.Copy(os.Stdout, conn)
	return err
}
