package spec

import (
	"cmp"
	"encoding"
	"fmt"
	"iter"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/holdfast/holdfast/internal/lang/keys"
	"github.com/holdfast/holdfast/ipc"
)

// binding joins a key of a service to the field of ipc.Spec with its JSON name.
type binding struct {
	key   *keys.Key
	index int
}

var bound struct {
	once sync.Once
	list []binding
}

func bindings() []binding {
	bound.once.Do(func() {
		indexes := map[string]int{}
		for field := range reflect.TypeFor[ipc.Spec]().Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			indexes[name] = field.Index[0]
		}
		for i, key := range keys.Service.Keys {
			if index, ok := indexes[key.Name]; ok {
				bound.list = append(bound.list, binding{&keys.Service.Keys[i], index})
			}
		}
	})
	return bound.list
}

// Fields yields each key of a service that is a field of s, with that field.
func Fields(s *ipc.Spec) iter.Seq2[*keys.Key, reflect.Value] {
	return func(yield func(*keys.Key, reflect.Value) bool) {
		fields := reflect.ValueOf(s).Elem()
		for _, b := range bindings() {
			if !yield(b.key, fields.Field(b.index)) {
				return
			}
		}
	}
}

// Set reads text into a field. A list gains it as one more item.
func Set(field reflect.Value, text string) error {
	switch pointer := field.Addr().Interface().(type) {
	case encoding.TextUnmarshaler:
		return pointer.UnmarshalText([]byte(text))
	case *[]string:
		*pointer = append(*pointer, text)
		return nil
	}
	switch field.Kind() {
	case reflect.Pointer:
		field.Set(reflect.New(field.Type().Elem()))
		return Set(field.Elem(), text)
	case reflect.Bool:
		value, err := strconv.ParseBool(text)
		if err != nil {
			return fmt.Errorf("%q is neither true nor false", text)
		}
		field.SetBool(value)
	case reflect.Int, reflect.Int64:
		value, err := strconv.ParseInt(text, 10, field.Type().Bits())
		if err != nil {
			return fmt.Errorf("%q is not a whole number", text)
		}
		field.SetInt(value)
	default:
		field.SetString(text)
	}
	return nil
}

// CheckField checks one option by itself. A zero field means the default.
func CheckField(key *keys.Key, field reflect.Value) error {
	switch limit := int64(cmp.Or(key.Max, math.MaxInt32)); {
	case field.IsZero():
	case field.Kind() == reflect.String:
		return checkText(key, field.String())
	case key.Type == keys.Command, key.Type == keys.Hook:
		return checkCommand(key.Name, field.Interface().([]string))
	case key.Type == keys.Integer && field.CanInt() && (field.Int() < 0 || field.Int() > limit):
		return fmt.Errorf("%s must be a whole number from 0 to %d", key.Name, limit)
	case field.CanInt() && field.Int() < 0:
		return fmt.Errorf("%s must be more than zero", key.Name)
	}
	return nil
}

func checkCommand(name string, words []string) error {
	if len(words) > 0 && words[0] == "" {
		return fmt.Errorf("the %s's first word is empty: name a program", name)
	}
	if slices.ContainsFunc(words, func(word string) bool { return strings.ContainsRune(word, 0) }) {
		return fmt.Errorf("the %s contains a NUL byte", name)
	}
	return nil
}

// checkText goes by the key's name where it has a syntax of its own, and else by its type.
func checkText(key *keys.Key, text string) (err error) {
	switch {
	case key.Name == "socket":
		err = CheckSocket(text)
	case key.Name == "ready":
		_, err = ParseReady(text)
	case key.Name == "port":
		_, err = ParsePort(ipc.Port(text))
	case strings.ContainsRune(text, 0):
		err = fmt.Errorf("%s contains a NUL byte", key.Name)
	case key.Name == "health_check":
		_, err = ParseHealth(text)
	case key.Name == "cpu_max":
		_, err = ParseCPU(text)
	case key.Name == "memory_max":
		err = checkMemory(text)
	case key.Name == "stop_signal":
		_, err = ParseSignal(text)
	case key.Name == "umask":
		_, err = ParseUmask(text)
	case key.Name == "restart":
		err = CheckRestart(text)
	case key.Type == keys.Path:
		err = checkPath(key.Name, text)
	case key.Type == keys.Size:
		_, err = ParseSize(text)
	case key.Type == keys.Enum && !slices.Contains(key.Values, text):
		last := len(key.Values) - 1
		err = fmt.Errorf("unknown %s %q: use %s or %s", key.Name, text, strings.Join(key.Values[:last], ", "), key.Values[last])
	}
	return err
}

// checkMemory refuses a limit under which the kernel would kill a program as it loads.
func checkMemory(text string) error {
	size, err := ParseSize(text)
	if err == nil && size < 1<<20 {
		return fmt.Errorf("memory_max %q is only %d bytes, too little for a program to start in: write at least 1MiB, such as 512MiB", text, size)
	}
	return err
}

// ParseSize reads a number of bytes. As for dd, K and KiB are 1024, and KB is 1000.
func ParseSize(text string) (int64, error) {
	unit := strings.TrimLeft(text, "0123456789.")
	number, err := strconv.ParseFloat(text[:len(text)-len(unit)], 64)
	unit, base := strings.ToUpper(strings.TrimSpace(unit)), 1024.0
	if power := strings.IndexAny("KMGT", unit[:min(1, len(unit))]) + 1; power > 0 {
		if unit = unit[1:]; unit == "B" {
			base = 1000
		} else if unit == "IB" {
			unit = ""
		}
		number *= math.Pow(base, float64(power))
	}
	if err != nil || unit != "" && unit != "B" || number < 1 || number >= math.MaxInt64 {
		return 0, fmt.Errorf("invalid size %q: write it like 512MiB, 2GiB or 500MB", text)
	}
	return int64(number), nil
}
