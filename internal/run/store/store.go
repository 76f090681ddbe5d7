// Package store keeps immutable documents. Its only coordination is an atomic
// create-if-absent, so state is whatever follows from the documents that exist.
package store

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// The errors that callers act on.
var (
	ErrExists   = errors.New("the document exists")
	ErrNotFound = errors.New("no such document")
	ErrBadKey   = errors.New("invalid key")
)

// Store is a tree of documents, safe for concurrent use. A key is a path of
// names, such as "runs/a1/end"; see ValidName. It names either a document or a
// folder of them, never both.
type Store interface {
	// Name is the name that the backend is registered under.
	Name() string
	// Create stores data unless key exists, and then returns ErrExists. Either
	// way the document is durable on return. No reader ever sees part of one.
	Create(key string, data []byte) error
	// Get returns the document, or ErrNotFound.
	Get(key string) ([]byte, error)
	// Exists reports whether the document exists.
	Exists(key string) (bool, error)
	// List returns the sorted names directly inside a folder. A folder that has
	// lost all its documents may be listed until it is deleted itself.
	List(folder string) ([]string, error)
	// Delete durably removes a document, or a folder with all that is in it.
	// A folder does not go atomically. An absent key is no error.
	Delete(key string) error
}

// Opener opens a backend. What location means is up to the backend.
type Opener func(location string) (Store, error)

// Registry finds backends by name.
type Registry struct {
	openers map[string]Opener
}

// The names of the built-in backends.
const (
	File   = "file"
	Memory = "memory"
)

// NewRegistry returns the registry from which the daemon opens its store. A new
// backend is added here, and to the values of the key store in lang/keys.
func NewRegistry() *Registry {
	r := &Registry{openers: map[string]Opener{}}
	r.Register(File, openFile)
	r.Register(Memory, openMemory)
	return r
}

// Register adds a backend, which must pass storetest.Run. It panics if the name is taken.
func (r *Registry) Register(name string, open Opener) {
	if _, taken := r.openers[name]; taken {
		panic(fmt.Sprintf("the store backend %q is registered twice", name))
	}
	r.openers[name] = open
}

// Names returns the registered names, sorted.
func (r *Registry) Names() []string { return slices.Sorted(maps.Keys(r.openers)) }

// Open opens the named backend.
func (r *Registry) Open(name, location string) (Store, error) {
	open, ok := r.openers[name]
	if !ok {
		return nil, fmt.Errorf("unknown store backend %q: use one of %s", name, strings.Join(r.Names(), ", "))
	}
	return open(location)
}

// ValidName reports whether name may be one part of a key: 1 to 128 of a-z,
// 0-9, "-" and ".", with no dot first. Any backend can hold that unescaped.
func ValidName(name string) bool {
	foreign := func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-' && r != '.' }
	return name != "" && len(name) <= 128 && name[0] != '.' && !strings.ContainsFunc(name, foreign)
}

func checkKey(key string) error {
	for name := range strings.SplitSeq(key, "/") {
		if !ValidName(name) {
			return fmt.Errorf("%w %.200q", ErrBadKey, key)
		}
	}
	return nil
}
