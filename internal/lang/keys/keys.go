// Package keys describes each block and key of service and flow files once.
// The parsers, the flags of ensure, the tables in docs/ and the language server
// all follow it; run `make docs` after a change.
//
// A key of a service that has a field of the same JSON name in ipc.Spec needs
// nothing more than its row: files and flags are read into the field by Type.
//
// The tables are literals, which the linker lays out, so they cost nothing at
// start-up. Keep calls and maps out of them, and never write to them.
package keys

import "strings"

// Type is the kind of value that a key takes, as the user is told it.
type Type string

// The types of keys.
const (
	String   Type = "string"
	Path     Type = "path" // a relative one starts from the file's folder, or the caller's
	Enum     Type = "enum"
	Duration Type = "duration"
	Bool     Type = "bool"
	Integer  Type = "whole number"
	Size     Type = "size" // bytes, such as "512MiB"
	Command  Type = "command"
	Hook     Type = "command, or a line of shell"
	Strings  Type = "list of strings"
	Object   Type = "object"

	BoolOrPath Type = "bool, or a path"

	Reference  Type = "reference"
	References Type = "list of references"
	Predicate  Type = "predicate"
	Schema     Type = "type"
	Any        Type = "any value"
)

// Key is one `name = value` of a block.
type Key struct {
	Name string
	Type Type
	// Values are those of an Enum, or the usual ones of a String.
	Values []string
	// Max bounds an Integer, if it is set.
	Max      int
	Required bool
	// Default is written as in a file. Otherwise says, in words, what holds
	// without the key when no such value would.
	Default, Otherwise string
	// Help is Markdown for one cell of a table.
	Help string

	// Varies lets a key of a service use the ServiceVariables. The caller
	// chooses the instance, so a key such as user must not.
	Varies bool
	// Shared marks a key of a service as a whole, which no override for one ID may set.
	Shared bool
	// Flag is the help of a service key's flag; without it there is no flag.
	Flag string
}

// FlagName is the key's name with dashes, and with "no-" if it is on by default.
func (k *Key) FlagName() string {
	name := strings.ReplaceAll(k.Name, "_", "-")
	if k.Default == "true" {
		return "no-" + name
	}
	return name
}

// TypeText is the key's type, or an Enum's values, in Markdown.
func (k *Key) TypeText() string {
	if k.Type == Enum {
		return "`\"" + strings.Join(k.Values, "\"`, `\"") + "\"`"
	}
	return string(k.Type)
}

// DefaultText says in Markdown what holds without the key.
func (k *Key) DefaultText() string {
	switch {
	case k.Required:
		return "required"
	case k.Default != "":
		return "`" + k.Default + "`"
	case k.Otherwise != "":
		return k.Otherwise
	}
	return "none"
}

// Block is a kind of block, or a whole file.
type Block struct {
	Name string
	// Label stands for the name in `task "NAME"`; a block without it takes none.
	Label string
	// Noun names the block in messages, as in "a service".
	Noun   string
	Help   string
	Keys   []Key
	Blocks []*Block
}

// Key returns the key of that name, or nil.
func (b *Block) Key(name string) *Key {
	for i := range b.Keys {
		if b.Keys[i].Name == name {
			return &b.Keys[i]
		}
	}
	return nil
}

// Block returns the block of that name that b may hold, or nil.
func (b *Block) Block(name string) *Block {
	for _, inner := range b.Blocks {
		if inner.Name == name {
			return inner
		}
	}
	return nil
}

// Names lists the keys and blocks that b may hold.
func (b *Block) Names() (names []string) {
	for _, key := range b.Keys {
		names = append(names, key.Name)
	}
	for _, inner := range b.Blocks {
		names = append(names, inner.Name)
	}
	return names
}

// All lists the blocks below b at any depth, parents first.
func (b *Block) All() (all []*Block) {
	for _, inner := range b.Blocks {
		all = append(append(all, inner), inner.All()...)
	}
	return all
}
