// Package ident checks IDs and turns them into file names.
package ident

import (
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"
)

const (
	maxBytes = 255
	// maxName leaves room for a suffix within the 255 bytes of a file name.
	maxName = 200
)

// Parse returns the canonical form of an ID, or says why it is not one.
func Parse(text string) (string, error) {
	if text == "" {
		return "", errors.New("the ID is empty: give 1 to 255 bytes of text")
	}
	if !utf8.ValidString(text) {
		return "", fmt.Errorf("ID %.60q is not valid UTF-8", text)
	}
	if strings.ContainsFunc(text, unicode.IsControl) {
		return "", fmt.Errorf("ID %.60q contains a control character: remove it", text)
	}
	id := norm.NFC.String(text)
	if len(id) > maxBytes {
		return "", fmt.Errorf("ID %.30q... is %d bytes long: the limit is %d", id, len(id), maxBytes)
	}
	return id, nil
}

// FileName returns a name that belongs to id alone, even where file names
// ignore case. It spells the ID out when that fits, so that a record whose
// contents are destroyed still says whose it is.
func FileName(id string) string {
	const hex = "0123456789ABCDEF"
	name := make([]byte, 0, len(id))
	for i := range len(id) {
		switch c := id[i]; {
		case 'a' <= c && c <= 'z', '0' <= c && c <= '9', c == '_', c == '@', i > 0 && (c == '-' || c == '.'):
			name = append(name, c)
		default:
			name = append(name, '%', hex[c>>4], hex[c&15])
		}
	}
	if len(name) > maxName {
		return string(name[:40]) + "~" + Hash(id)
	}
	return string(name)
}

// FromFileName reverses FileName. It fails for a name that was cut short.
func FromFileName(name string) (id string, ok bool) {
	id, err := url.PathUnescape(name)
	if err != nil || FileName(id) != name {
		return "", false
	}
	canonical, err := Parse(id)
	return id, err == nil && canonical == id
}

// HashLength is the length of a Hash, which has 120 bits.
const HashLength = 24

// Hash returns a few characters that stand for text where room is short.
func Hash(text string) string {
	sum := sha256.Sum256([]byte(text))
	return strings.ToLower(base32.StdEncoding.EncodeToString(sum[:15]))
}
