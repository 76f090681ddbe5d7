// Command client ensures an ID through the Go client, and prints its socket.
// The daemon must be running: `holdfast daemon --detach` starts it.
//
//	go run ./examples/client "$HOLDFAST_DIR/control.sock" cache redis-server --port 0 --unixsocket {socket}
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/holdfast/holdfast/ipc"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: client CONTROL-SOCKET ID [CMD...]")
	}
	client := ipc.NewClient(os.Args[1])
	result, err := client.Ensure(context.Background(), ipc.EnsureRequest{ID: os.Args[2], Spec: ipc.Spec{Command: os.Args[3:]}})
	if err != nil {
		log.Fatal(err)
	}
	if result.Outcome != ipc.OutcomeReady {
		log.Fatalf("%s: %s", result.Outcome, result.Message)
	}
	fmt.Println(result.Socket)
}
