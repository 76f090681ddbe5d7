package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
)

// serveWeb takes each request's body as a message.
func serveWeb(listener net.Listener, hear func(string, io.Writer) error) error {
	var turn sync.Mutex
	return http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		message, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 4096))
		if err == nil {
			turn.Lock()
			defer turn.Unlock()
			err = hear(strings.ReplaceAll(string(message), "\n", " "), w)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}))
}

// post is `curl -H "Host: HOST" -d TEXT ADDRESS`, for machines without curl.
func post(address, host, text string) error {
	request, err := http.NewRequest(http.MethodPost, "http://"+address, strings.NewReader(text))
	if err != nil {
		return err
	}
	request.Host = host
	response, err := new(http.Transport).RoundTrip(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if _, err = io.Copy(os.Stdout, response.Body); response.StatusCode != http.StatusOK {
		err = errors.Join(err, fmt.Errorf("the answer is %s", response.Status))
	}
	return err
}
