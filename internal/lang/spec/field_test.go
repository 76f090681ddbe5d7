package spec

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/holdfast/holdfast/internal/dev/check"
	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/ipc"
)

func TestEveryFieldIsAKeyOfItsType(t *testing.T) {
	requestOnly := []string{"verbatim", "environ"}
	for field := range reflect.TypeFor[ipc.Spec]().Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		key := keys.Service.Key(name)
		if key == nil {
			if !slices.Contains(requestOnly, name) {
				t.Errorf("ipc.Spec.%s needs a row in keys.Service", field.Name)
			}
			continue
		}
		want := "string"
		if name == "port" {
			want = "ipc.Port"
		}
		switch key.Type {
		case keys.Duration:
			want = "ipc.Duration"
		case keys.Integer:
			want = "int"
		case keys.Command, keys.Hook, keys.Strings:
			want = "[]string"
		case keys.Object:
			want = "map[string]string"
		case keys.Bool:
			if want = "bool"; key.Default == "true" {
				want = "*bool"
			}
		}
		check.Same(t, "the type of ipc.Spec."+field.Name, field.Type.String(), want)
	}
	for _, key := range keys.Service.Keys {
		if key.Flag != "" && !slices.ContainsFunc(bindings(), func(b binding) bool { return b.key.Name == key.Name }) {
			t.Errorf("--%s needs a field in ipc.Spec", key.FlagName())
		}
	}
}

func TestTheDescribedDefaultsAreTheRealOnes(t *testing.T) {
	var s ipc.Spec
	for key, field := range Fields(&s) {
		if key.Default != "" {
			check.NoError(t, Set(field, strings.Trim(key.Default, `"`)))
		}
	}
	check.NoError(t, Check(s))
	check.Same(t, "ready_timeout", s.ReadyTimeout, DefaultReadyTimeout)
	check.Same(t, "health_interval", s.HealthInterval, DefaultHealthInterval)
	check.Same(t, "health_failures", s.HealthFailures, DefaultHealthFailures)
	check.Same(t, "kill_grace", s.KillGrace, DefaultKillGrace)
}

func TestAFieldIsCheckedByItsType(t *testing.T) {
	mode := keys.Key{Name: "mode", Type: keys.Enum, Values: []string{"a", "b", "c"}}
	count := keys.Key{Name: "count", Type: keys.Integer, Max: 9}
	check.NoError(t, CheckField(&mode, reflect.ValueOf("b")))
	check.NoError(t, CheckField(&count, reflect.ValueOf(9)))
	check.Same(t, "the error", CheckField(&mode, reflect.ValueOf("d")).Error(), `unknown mode "d": use a, b or c`)
	check.Same(t, "the error", CheckField(&count, reflect.ValueOf(10)).Error(), "count must be a whole number from 0 to 9")
}

func TestParseSize(t *testing.T) {
	for text, want := range map[string]int64{
		"4096": 4096, "10B": 10, "512MiB": 512 << 20, "1.5G": 3 << 29, "2 kb": 2000,
		"": 0, "0": 0, "-1M": 0, "MiB": 0, "5iB": 0, "5MiBs": 0, "1e3": 0, "99999999TiB": 0,
	} {
		if got, err := ParseSize(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("%q: got %d and %v, want %d", text, got, err, want)
		}
	}
}
