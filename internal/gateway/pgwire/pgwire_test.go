package pgwire

import (
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/holdfast/holdfast/internal/dev/check"
)

// recording is a connection that only says what it is given.
type recording struct {
	net.Conn
	said io.Reader
}

func (r recording) Read(data []byte) (int, error) { return r.said.Read(data) }

func TestASessionsKeyIsFoundAndItsBytesAreLeftAlone(t *testing.T) {
	const accepted, key, ready = "R\x00\x00\x00\x08\x00\x00\x00\x00", "K\x00\x00\x00\x0cpid.word", "Z\x00\x00\x00\x05I"
	for said, want := range map[string]string{
		accepted + "S\x00\x00\x00\x08K\x00K\x00" + key + ready: "pid.word",
		accepted + ready + key:                                 "",
		accepted + key[:9]:                                     "",
		"K\x00\x00\x00\x00" + key:                              "",
		"K\xff\xff\xff\xff" + key:                              "",
	} {
		for _, pieces := range []io.Reader{strings.NewReader(said), iotest.OneByteReader(strings.NewReader(said))} {
			var found string
			heard, err := io.ReadAll(FindKey(recording{said: pieces}, func(key string) { found += key }))
			check.NoError(t, err)
			check.Same(t, "what the client hears", string(heard), said)
			check.Same(t, "the key", found, want)
		}
	}
}
