package prom

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
)

func TestALabelStaysText(t *testing.T) {
	var page Page
	page.Family("x", "gauge", "An x.")
	page.Sample(1.5, Label{"a", "\"}\\\n\té\u200b\xff%d"}, Label{"b", ""})
	check.Same(t, "the page", page.text.String(),
		"# HELP holdfast_x An x.\n# TYPE holdfast_x gauge\nholdfast_x{a=\"\\\"}\\\\\\n\té\u200b\ufffd%d\",b=\"\"} 1.5\n")
}

func listening(t *testing.T, fill func(*Page)) *Server {
	server := NewServer(fill)
	t.Cleanup(server.Close)
	check.NoError(t, server.Move("127.0.0.1:0"))
	return server
}

// status is 0 if there is no whole answer.
func status(address string) int {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response, err := client.Get("http://" + address + "/metrics")
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	if _, err := io.Copy(io.Discard, response.Body); err != nil {
		return 0
	}
	return response.StatusCode
}

func dial(t *testing.T, address string) net.Conn {
	conn, err := net.Dial("tcp", address)
	check.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestSilentConnectionsMakeRoomForAScraper(t *testing.T) {
	address := listening(t, func(*Page) {}).Address()
	first := dial(t, address)
	for range maxConnections - 1 {
		dial(t, address)
	}
	check.Same(t, "the status", status(address), http.StatusOK)
	// Without the bound, the first would still be open, and get an answer.
	fmt.Fprint(first, "GET /metrics HTTP/1.0\r\n\r\n")
	answer, _ := io.ReadAll(first) // It may be reset.
	check.Same(t, "the answer on the oldest connection", string(answer), "")
}

func TestAScraperThatDoesNotReadDelaysNoOther(t *testing.T) {
	large := Label{"a", strings.Repeat("x", 16<<20)}
	address := listening(t, func(page *Page) { page.Sample(1, large) }).Address()
	slow := dial(t, address)
	fmt.Fprint(slow, "GET /metrics HTTP/1.0\r\n\r\n")
	_, err := slow.Read(make([]byte, 1))
	check.NoError(t, err)
	check.Same(t, "the status", status(address), http.StatusOK)
	rest, err := io.Copy(io.Discard, slow)
	check.NoError(t, err)
	check.Same(t, "the slow one still getting its page", rest > 16<<20, true)
}

func TestAMoveThatFailsChangesNothing(t *testing.T) {
	server, other := listening(t, func(*Page) {}), listening(t, func(*Page) {})
	before := server.Address()
	check.Same(t, "a failure", server.Move(other.Address()) != nil, true)
	check.Same(t, "the status at the old address", status(before), http.StatusOK)
}
