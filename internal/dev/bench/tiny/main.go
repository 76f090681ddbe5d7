// Command tiny is the child that every supervisor is measured with.
//
//	tiny SOCKET           listen, and accept until killed
//	tiny SOCKET notify    also tell descriptor 3, as s6 expects
//	tiny SOCKET park      listen, and become sleep(1): one thread, for large fleets
//	tiny SOCKET slow      append its pid to SOCKET.pids, and listen 300 ms later
package main

import (
	"os"
	"strconv"
	"syscall"
	"time"
)

func main() {
	socket, mode := os.Args[1], os.Args[len(os.Args)-1]
	if mode == "slow" {
		pids, err := os.OpenFile(socket+".pids", os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
		check(err)
		_, err = pids.WriteString(strconv.Itoa(os.Getpid()) + "\n")
		check(err)
		time.Sleep(300 * time.Millisecond)
	}
	fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	check(err)
	_ = syscall.Unlink(socket) // as most servers do, which is why a duplicate goes unnoticed
	check(syscall.Bind(fd, &syscall.SockaddrUnix{Name: socket}))
	check(syscall.Listen(fd, 4096))
	if mode == "park" {
		check(syscall.Exec("/bin/sleep", []string{"sleep", "86400"}, nil))
	}
	if mode == "notify" || mode == "slow" && os.Getenv("NOTIFY") != "" {
		_, _ = syscall.Write(3, []byte("\n"))
	}
	for {
		if conn, _, err := syscall.Accept(fd); err == nil {
			_ = syscall.Close(conn)
		}
	}
}

func check(err error) {
	if err != nil {
		println(err.Error())
		os.Exit(1)
	}
}
