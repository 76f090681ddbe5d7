// Package storetest is the conformance suite that every store backend passes.
package storetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/holdfast/holdfast/internal/run/store"
)

// Run checks a backend. Each call of open must return an empty store.
func Run(t *testing.T, open func(*testing.T) store.Store) {
	for name, check := range map[string]func(subject){
		"absent key":             absentKey,
		"round trip":             roundTrip,
		"documents never change": immutable,
		"one racer wins":         oneRacerWins,
		"no partial document":    noPartialDocument,
		"list":                   list,
		"delete":                 deletion,
		"bad keys":               badKeys,
	} {
		t.Run(name, func(t *testing.T) { check(subject{t, open(t)}) })
	}
}

type subject struct {
	t *testing.T
	store.Store
}

func (s subject) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s subject) wantDocument(key string, want []byte) {
	s.t.Helper()
	if got, err := s.Get(key); err != nil || !bytes.Equal(got, want) {
		s.t.Errorf("Get(%q) = %.40q, %v; want %.40q", key, got, err, want)
	}
	if exists, err := s.Exists(key); err != nil || !exists {
		s.t.Errorf("Exists(%q) = %v, %v; want true", key, exists, err)
	}
}

func (s subject) wantAbsent(key string) {
	s.t.Helper()
	if _, err := s.Get(key); !errors.Is(err, store.ErrNotFound) {
		s.t.Errorf("Get(%q) gave %v; want ErrNotFound", key, err)
	}
	if exists, err := s.Exists(key); err != nil || exists {
		s.t.Errorf("Exists(%q) = %v, %v; want false", key, exists, err)
	}
}

func (s subject) wantList(folder string, want ...string) {
	s.t.Helper()
	if got, err := s.List(folder); err != nil || !slices.Equal(got, want) {
		s.t.Errorf("List(%q) = %q, %v; want %q", folder, got, err, want)
	}
}

func absentKey(s subject) {
	s.wantAbsent("a/b")
	s.wantList("a")
	s.must(s.Delete("a/b"))
}

func roundTrip(s subject) {
	for key, data := range map[string][]byte{
		"empty":                  {},
		"deep/ly/nested.1":       []byte("\x00\xff\n"),
		strings.Repeat("n", 128): bytes.Repeat([]byte("large"), 1<<18),
	} {
		s.must(s.Create(key, data))
		s.wantDocument(key, data)
	}
}

func immutable(s subject) {
	given := []byte("first")
	s.must(s.Create("doc", given))
	if err := s.Create("doc", []byte("second")); !errors.Is(err, store.ErrExists) {
		s.t.Errorf("a second Create gave %v; want ErrExists", err)
	}
	returned, err := s.Get("doc")
	s.must(err)
	clear(given)
	clear(returned)
	s.wantDocument("doc", []byte("first"))
}

func oneRacerWins(s subject) {
	results := make([]error, 32)
	var racers sync.WaitGroup
	for i := range results {
		racers.Go(func() { results[i] = s.Create("new/folder/doc", fmt.Append(nil, i)) })
	}
	racers.Wait()
	winner := slices.Index(results, nil)
	for i, err := range results {
		if i != winner && !errors.Is(err, store.ErrExists) {
			s.t.Errorf("racer %d got %v, though racer %d won", i, err, winner)
		}
	}
	s.wantDocument("new/folder/doc", fmt.Append(nil, winner))
}

func noPartialDocument(s subject) {
	data := bytes.Repeat([]byte("x"), 4<<20)
	created := make(chan error, 1)
	go func() { created <- s.Create("big/doc", data) }()
	for len(created) == 0 {
		if names, _ := s.List("big"); len(names) > 0 {
			s.wantList("big", "doc")
			s.wantDocument("big/doc", data)
			break
		}
	}
	s.must(<-created)
}

func list(s subject) {
	for _, key := range []string{"a/z", "a/m/1", "a/m/2", "a/b", "ab/c"} {
		s.must(s.Create(key, nil))
	}
	s.wantList("a", "b", "m", "z")
	s.wantList("a/m", "1", "2")
	if exists, err := s.Exists("a/m"); err != nil || exists {
		s.t.Errorf("Exists of a folder = %v, %v; want false", exists, err)
	}
}

func deletion(s subject) {
	for _, key := range []string{"top/a/1", "top/a/sub/2", "top/ab/1", "top/c"} {
		s.must(s.Create(key, []byte("old")))
	}
	s.must(s.Delete("top/a"))
	s.must(s.Delete("top/c"))
	s.wantAbsent("top/a/sub/2")
	s.wantList("top", "ab")
	s.must(s.Create("top/c", []byte("new")))
	s.wantDocument("top/c", []byte("new"))
}

func badKeys(s subject) {
	for _, key := range []string{"", "/a", "a/", "a//b", "..", "a/../b", ".hidden", "A", "a b", "a\x00", strings.Repeat("n", 129)} {
		_, getErr := s.Get(key)
		_, existsErr := s.Exists(key)
		_, listErr := s.List(key)
		for _, err := range []error{s.Create(key, nil), getErr, existsErr, listErr, s.Delete(key)} {
			if !errors.Is(err, store.ErrBadKey) {
				s.t.Errorf("key %q gave %v; want ErrBadKey", key, err)
			}
		}
	}
}
