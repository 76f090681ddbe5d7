package express

import (
	"encoding/json"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/holdfast/holdfast/internal/base/httpjson"
	"github.com/holdfast/holdfast/internal/state/places"
	"github.com/holdfast/holdfast/ipc"
)

func TestOnlyAPlainEnsureIsTaken(t *testing.T) {
	for _, line := range []string{"", "ensure", "stop a", "ensure --help", "ensure a --json", "ensure a b", "ensure a --", "--dir d ensure a", "ensure a --dir d -- x"} {
		if body := Request(strings.Fields("holdfast " + line)); body != "" {
			t.Errorf("%q gave %s", line, body)
		}
	}
}

func TestTheStateDirectoryIsTheOrdinaryCommands(t *testing.T) {
	for _, dir := range []string{"", "/d", "d", "/link/../d"} {
		for _, base := range []string{"", "/x", "x"} {
			for _, home := range []string{"", "/h", "h"} {
				t.Setenv("HOLDFAST_DIR", dir)
				t.Setenv("XDG_STATE_HOME", base)
				t.Setenv("HOME", home)
				want, _ := places.State("")
				if got := stateDir(); got != "" && got != filepath.Clean(string(want)) || got == "" && dir == "/d" {
					t.Errorf("with %q, %q and %q it is %q, want %q", dir, base, home, got, want)
				}
			}
		}
	}
}

// The JSON that is written and read by hand must agree with encoding/json.
func FuzzAgainstEncodingJSON(f *testing.F) {
	f.Add("a", "/s", "")
	f.Add(`x","outcome":"ready","socket":"/forged`, "a \\ \"b\"\n", "careful")
	f.Add("é<", "/é&", "")
	f.Fuzz(func(t *testing.T, id, text, warning string) {
		if !utf8.ValidString(id + " " + text) {
			return // which the daemon refuses
		}
		if body := Request([]string{"holdfast", "ensure", id, "--", text, "x"}); body != "" {
			var got ipc.EnsureRequest
			if err := json.Unmarshal([]byte(body), &got); err != nil || got.ID != id || !slices.Equal(got.Command, []string{text, "x"}) {
				t.Fatalf("%s is %+v, %v", body, got, err)
			}
		}
		for _, outcome := range []ipc.Outcome{ipc.OutcomeReady, ipc.OutcomePending} {
			var reply strings.Builder
			_ = httpjson.Encode(&reply, ipc.Result{ID: id, Outcome: outcome, Socket: text, Warning: warning})
			socket, ok := socketIn(reply.String())
			if plain := outcome == ipc.OutcomeReady && warning == ""; ok && (socket != text || !plain) || !ok && plain && text == "/s" {
				t.Fatalf("%s gave %q, %t", reply.String(), socket, ok)
			}
		}
	})
}
