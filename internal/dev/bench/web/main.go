// Command web is the backend that the proxies are measured with, and the plainest of them.
//
//	web ADDRESS            answer every request at a TCP address or a socket's path
//	web ADDRESS BACKEND    be a bare httputil.ReverseProxy
package main

import (
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
)

func main() {
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("hello\n")) })
	if len(os.Args) > 2 {
		proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: os.Args[2]})
		proxy.Transport = &http.Transport{MaxIdleConnsPerHost: 256} // the default of 2 would have it dial all the time
		handler = proxy
	}
	network := "tcp"
	if strings.HasPrefix(os.Args[1], "/") {
		network = "unix"
	}
	listener, err := net.Listen(network, os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	_ = os.Stdout.Close() // which tells whoever reads it that we listen
	log.Fatal(http.Serve(listener, handler))
}
