package ipc_test

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/holdfast/holdfast/ipc"
	"github.com/holdfast/holdfast/supervisor"
)

func ExampleClient_Ensure() {
	socket, stop := serve() // in real use, control.sock in the daemon's state directory
	defer stop()

	client := ipc.NewClient(socket)
	defer client.Close()
	ctx := context.Background()
	request := ipc.EnsureRequest{
		ID:      "job@42",
		Spec:    ipc.Spec{Command: []string{"sleep", "1000"}, Ready: "none"},
		Timeout: ipc.Duration(time.Minute),
	}
	for range 2 {
		result, err := client.Ensure(ctx, request)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(result.Outcome, "spawned:", result.Spawned)
	}
	result, err := client.Stop(ctx, "job@42")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Outcome, "by", *result.Signal)
	// Output:
	// running spawned: true
	// running spawned: false
	// stopped by TERM
}

// serve is the least that a daemon needs: a supervisor behind a server.
func serve() (socket string, stop func()) {
	dir, err := os.MkdirTemp("", "holdfast-example-")
	if err != nil {
		log.Fatal(err)
	}
	backend, err := supervisor.Open(supervisor.Config{Dir: dir})
	if err != nil {
		log.Fatal(err)
	}
	socket = filepath.Join(dir, "control.sock")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		log.Fatal(err)
	}
	server := ipc.NewServer(ipc.ServerConfig{Backend: backend})
	go func() { _ = server.Serve(listener) }()
	return socket, func() {
		server.Shutdown(context.Background())
		backend.Close()
		_ = os.RemoveAll(dir)
	}
}
