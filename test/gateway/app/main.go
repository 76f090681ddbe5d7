// Command app is the HTTP server behind the tests' gateways. It notes its start,
// and each request to /note, /hold and /drop, in the file "journal" of its directory.
//
//	app [ADDRESS]    listen there, else at $PORT, else at $HOLDFAST_SOCKET
//
// It does not listen while the file INSTANCE.slow exists, and fails if INSTANCE.broken does.
package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"time"
)

func main() {
	id := os.Getenv("HOLDFAST_ID")
	_, instance, _ := strings.Cut(id, "@")
	journal, err := os.OpenFile("journal", os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o644)
	check(err)
	note := func(what string) {
		_, err := fmt.Fprintln(journal, id, what)
		check(err)
	}
	note("start")
	if exists(instance + ".broken") {
		log.Fatal("secret output")
	}
	for exists(instance + ".slow") {
		time.Sleep(5 * time.Millisecond)
	}

	http.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, id, " ", os.Getpid()) })
	http.HandleFunc("/note", func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // one that is cut short is noted so
		note(string(body))
		w.Header().Set("Pid", fmt.Sprint(os.Getpid()))
		fmt.Fprint(w, id)
	})
	http.HandleFunc("/drop", func(http.ResponseWriter, *http.Request) {
		note("drop")
		panic(http.ErrAbortHandler)
	})
	http.HandleFunc("/hold", func(w http.ResponseWriter, _ *http.Request) {
		for note("hold"); !exists("release"); {
			time.Sleep(5 * time.Millisecond)
		}
		fmt.Fprint(w, "released")
	})
	http.HandleFunc("/show/", func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Host", r.Host)
		r.Header.Set("Uri", r.RequestURI)
		check(json.NewEncoder(w).Encode(r.Header))
	})
	http.HandleFunc("/events", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for ; r.Context().Err() == nil; time.Sleep(5 * time.Millisecond) {
			if text, err := os.ReadFile("event"); err == nil && len(text) > 0 && os.Remove("event") == nil {
				fmt.Fprintf(w, "data: %s\n\n", text)
			}
			_ = http.NewResponseController(w).Flush()
		}
	})
	http.HandleFunc("/echo", func(w http.ResponseWriter, r *http.Request) {
		check(http.NewResponseController(w).EnableFullDuplex())
		_, _ = io.Copy(flusher{w}, r.Body)
	})

	network, address := "unix", os.Getenv("HOLDFAST_SOCKET")
	if len(os.Args) > 1 {
		network, address = "tcp", os.Args[1]
	} else if port := os.Getenv("PORT"); port != "" {
		network, address = "tcp", "127.0.0.1:"+port
	}
	listener, err := net.Listen(network, address)
	check(err)
	check(http.Serve(listener, nil))
}

type flusher struct{ w http.ResponseWriter }

func (f flusher) Write(data []byte) (int, error) {
	n, err := f.w.Write(data)
	if err == nil {
		err = http.NewResponseController(f.w).Flush()
	}
	return n, err
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
