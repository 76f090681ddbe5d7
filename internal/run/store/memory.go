package store

import (
	"bytes"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
)

// memoryStore lasts as long as its process. It is for tests.
type memoryStore struct {
	mu   sync.Mutex
	root node
}

// node is a document if children is nil, else a folder.
type node struct {
	data     []byte
	children map[string]*node
}

func openMemory(string) (Store, error) {
	return &memoryStore{root: node{children: map[string]*node{}}}, nil
}

func (*memoryStore) Name() string { return Memory }

// find returns the node at key, or nil.
func (s *memoryStore) find(key string) *node {
	at := &s.root
	for name := range strings.FieldsFuncSeq(key, func(r rune) bool { return r == '/' }) {
		if at = at.children[name]; at == nil {
			break
		}
	}
	return at
}

func (s *memoryStore) Create(key string, data []byte) error {
	if err := checkKey(key); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.find(key) != nil {
		return ErrExists
	}
	at := &s.root
	for name := range strings.SplitSeq(key, "/") {
		if at.children == nil {
			at.children = map[string]*node{}
		}
		if at.children[name] == nil {
			at.children[name] = &node{}
		}
		at = at.children[name]
	}
	at.data = bytes.Clone(data)
	return nil
}

func (s *memoryStore) Get(key string) ([]byte, error) {
	if err := checkKey(key); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if found := s.find(key); found != nil && found.children == nil {
		return bytes.Clone(found.data), nil
	}
	return nil, ErrNotFound
}

func (s *memoryStore) Exists(key string) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	found := s.find(key)
	return found != nil && found.children == nil, checkKey(key)
}

func (s *memoryStore) List(folder string) ([]string, error) {
	if err := checkKey(folder); err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if found := s.find(folder); found != nil {
		return slices.Sorted(maps.Keys(found.children)), nil
	}
	return nil, nil
}

func (s *memoryStore) Delete(key string) error {
	if err := checkKey(key); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	folder, name := path.Split(key)
	if found := s.find(folder); found != nil {
		delete(found.children, name)
	}
	return nil
}
