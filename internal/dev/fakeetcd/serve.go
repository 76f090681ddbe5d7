package fakeetcd

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/holdfast/holdfast/internal/fleet/etcd"
)

// Serve offers store on loopback until the test ends, and returns the URL.
func Serve(t testing.TB, store etcd.Store) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var txn etcd.Txn
		var reply etcd.Reply
		err := json.NewDecoder(r.Body).Decode(&txn)
		if err == nil {
			reply, err = store.Txn(r.Context(), txn)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_ = json.NewEncoder(w).Encode(reply) // the caller may have been killed
	}))
	t.Cleanup(server.Close)
	return server.URL
}
