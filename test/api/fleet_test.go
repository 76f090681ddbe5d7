package api_test

import (
	"github.com/holdfast/holdfast/internal/dev/fakeetcd"
	"github.com/holdfast/holdfast/internal/dev/testkit"
)

// tryFleet calls the fleet's routes. It uses the fake etcd, so that it needs no outside program.
func tryFleet(k *testkit.Kit, api *contract) {
	api.call(400, "GET /v1/fleet", "")
	url := fakeetcd.Serve(k.T, new(fakeetcd.Etcd))
	other := testkit.New(k.T).Join(url, "b", `gateway = "http://127.0.0.1:1"`)
	other.Expect(0, testkit.With("ensure there --scope fleet", other.Child()...)...)
	k.Join(url, "a", `fence_command = ["true", host]`).Expect(0, "reload")
	api.call(200, "POST /v1/ensure", `{"id": "there", "scope": "fleet", "command": ["true"]}`)
	api.call(200, "GET /v1/fleet?limit=1", "")
	api.call(400, "GET /v1/fleet?limit=1001", "")
	api.call(200, "GET /v1/fleet/homes?host=b", "")
	api.call(200, "GET /v1/fleet/here", "")
	api.call(200, "POST /v1/fleet/move", `{"id": "there"}`)
	api.call(200, "POST /v1/fleet/cordon", "")
	api.call(200, "POST /v1/fleet/uncordon", "")
	other.Expect(0, "shutdown", "--stop-all")
	api.call(200, "POST /v1/fleet/fence", `{"host": "b"}`)
	api.call(200, "POST /v1/fleet/attest", `{"host": "b", "why": "it has shut down"}`)
	api.call(200, "POST /v1/fleet/forget", `{"host": "b"}`)
	for _, scope := range []string{"fleet", "host"} {
		k.Declare("listed", []string{"true"}, `scope = "`+scope+`"`)
		k.Expect(0, "reload")
		api.call(200, "GET /v1/fleet", "")
	}
	api.call(200, "POST /v1/fleet/withdraw", `{"service": "listed"}`)
	api.call(200, "POST /v1/fleet/restored", `{"hosts": ["c"]}`)
	api.call(200, "GET /v1/fleet", "")
}
