package httpapi

import (
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/rs/zerolog"

	"github.com/holdfast/holdfast/internal/run"
	"github.com/holdfast/holdfast/internal/run/task"
	"github.com/holdfast/holdfast/ipc"
)

const completed = `{"status": "completed"}`

type oneToken struct{}

func (oneToken) Glimpse(string) (run.Glimpse, error) {
	return run.Glimpse{}, &ipc.Error{Kind: ipc.KindNotFound}
}

func (oneToken) Complete(id, token string, read func() (run.Answer, error)) (run.Receipt, error) {
	if token != "right" {
		return run.Receipt{}, &ipc.Error{Kind: ipc.KindDenied}
	}
	answer, err := read()
	return run.Receipt{Callback: id, Recorded: true, Status: answer.Status}, err
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listening(t *testing.T) *Listener {
	listener := NewListener(oneToken{}, zerolog.Nop())
	t.Cleanup(listener.Close)
	must(t, listener.Configure(Endpoint{Listen: "127.0.0.1:0"}))
	return listener
}

// post returns the status of the reply, or 0 if there is none.
func post(client *http.Client, url, authorization, body string) int {
	request, _ := http.NewRequest(http.MethodPost, url, strings.NewReader(body))
	request.Header.Set("Authorization", authorization)
	request.Close = true
	response, err := client.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

func TestOnlyCallbacksAreServed(t *testing.T) {
	handler := NewListener(oneToken{}, zerolog.Nop()).handler(newPeers())
	for _, test := range []struct {
		method, path, authorization, body string
		want                              int
	}{
		{"POST", "/v1/callbacks/c", "Bearer right", completed, 200},
		{"POST", "/v1/callbacks/c", "bearer right", completed, 200},
		{"POST", "/v1/callbacks/c", "Basic right", completed, 403},
		{"POST", "/v1/callbacks/c", "", completed, 403},
		{"POST", "/v1/callbacks/c", "Bearer right", `{"status"`, 400},
		{"POST", "/v1/callbacks/c", "Bearer right", completed + strings.Repeat(" ", task.MaxResult), 413},
		{"GET", "/v1/callbacks/c", "Bearer right", "", 404},
		{"POST", "/v1/runs", "Bearer right", "{}", 404},
		{"GET", "/v1/status", "Bearer right", "", 404},
	} {
		request, reply := httptest.NewRequest(test.method, test.path, strings.NewReader(test.body)), httptest.NewRecorder()
		request.Header.Set("Authorization", test.authorization)
		if handler.ServeHTTP(reply, request); reply.Code != test.want {
			t.Errorf("%s %s with %q gave %d %s; want %d", test.method, test.path, test.authorization, reply.Code, reply.Body, test.want)
		}
	}
}

func TestTheRateLimitIsForEachPeer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		handler := NewListener(oneToken{}, zerolog.Nop()).handler(newPeers())
		limited := func(peer string) bool {
			request, reply := httptest.NewRequest("POST", "/", nil), httptest.NewRecorder()
			request.RemoteAddr = peer
			handler.ServeHTTP(reply, request)
			return reply.Code == http.StatusTooManyRequests
		}
		for range requestBurst {
			if limited("127.0.0.1:1") {
				t.Fatal("limited within the burst")
			}
		}
		if !limited("127.0.0.1:2") || limited("127.0.0.2:1") {
			t.Error("the limit does not follow the address")
		}
		if time.Sleep(time.Second); limited("127.0.0.1:1") {
			t.Error("the limit does not wear off")
		}
	})
}

func TestSilentConnectionsAreLimitedAndDropped(t *testing.T) {
	t.Parallel()
	address := listening(t).socket.Addr().String()
	var silent []net.Conn
	for range peerConnections {
		conn, err := net.Dial("tcp", address)
		must(t, err)
		defer conn.Close()
		silent = append(silent, conn)
	}
	if status := post(http.DefaultClient, "http://"+address+"/v1/callbacks/c", "Bearer right", completed); status != 0 {
		t.Errorf("a connection past the limit got %d", status)
	}
	for _, conn := range silent {
		_, err := io.ReadAll(conn)
		must(t, err)
	}
	if status := post(http.DefaultClient, "http://"+address+"/v1/callbacks/c", "Bearer right", completed); status != 200 {
		t.Errorf("once they were dropped, a callback got %d", status)
	}
}

// certificate writes httptest's certificate to files, and returns a client that trusts it.
func certificate(t *testing.T) (Endpoint, *http.Client) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	endpoint := Endpoint{"127.0.0.1:0", filepath.Join(t.TempDir(), "cert"), filepath.Join(t.TempDir(), "key")}
	must(t, errors.Join(err,
		os.WriteFile(endpoint.TLSCert, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600),
		os.WriteFile(endpoint.TLSKey, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600),
	))
	return endpoint, server.Client()
}

func TestReconfiguring(t *testing.T) {
	t.Parallel()
	listener := listening(t)
	endpoint, client := certificate(t)
	serves := func(scheme string) bool {
		return post(client, scheme+"://"+listener.socket.Addr().String()+"/v1/callbacks/c", "Bearer right", completed) == 200
	}
	if !serves("http") {
		t.Error("plain HTTP is not served")
	}
	if must(t, listener.Configure(endpoint)); !serves("https") || serves("http") {
		t.Error("TLS did not take the place of plain HTTP")
	}
	if err := listener.Configure(Endpoint{endpoint.Listen, endpoint.TLSKey, endpoint.TLSKey}); err == nil || !serves("https") {
		t.Errorf("a bad certificate gave %v, and must change nothing", err)
	}
	if err := listener.Configure(Endpoint{Listen: listening(t).socket.Addr().String()}); err == nil || !serves("https") {
		t.Errorf("an address in use gave %v, and must change nothing", err)
	}
	if must(t, listener.Configure(Endpoint{})); listener.socket != nil {
		t.Error("it still listens")
	}
}
